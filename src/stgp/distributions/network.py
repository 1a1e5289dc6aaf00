"""Exact distributions of a monitoring network's readings, over separable fields."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp._runtime import require_float64
from stgp.distributions.regression import Collapsed
from stgp.distributions.stacking import Stackable
from stgp.distributions.vecchia import over_batch
from stgp.kernels import Kernel
from stgp.solvers.interface import Likelihood, condition
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.kriging import Targets
from stgp.solvers.network.kronecker import KroneckerProduct, refuse_unsuited
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.network.separable import separate
from stgp.solvers.network.state_space import MarkovSum, refuse_large
from stgp.solvers.points import as_points

_condition = eqx.filter_jit(condition)


class NetworkNormal(Stackable):
    """A normal distribution of values in the order of the rows that were given to the plan."""

    support = constraints.real_vector
    pytree_data_fields = ("_matrix", "loc")

    def __init__(self, matrix: NetworkCovariance, loc: Any, validate_args: bool | None) -> None:
        self._matrix, self.loc = matrix, broadcast("loc", loc, matrix.noise.shape)
        super().__init__(event_shape=matrix.noise.shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return self.loc

    def _is_stacked(self) -> bool:
        return self.loc.ndim > 1

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        def log_density(centered: jax.Array) -> jax.Array:
            normalizer, gram = self._matrix.gram(centered[:, None])
            return normalizer - gram[0, 0] / 2

        return over_batch(log_density, self._center(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.loc + _over_keys(lambda k: self._matrix.sample(k, 1)[:, 0], key, sample_shape)

    def solve(self, value: Any) -> jax.Array:
        """Multiply ``value - loc`` by the inverse of the covariance matrix."""
        centered = self._center(value)
        columns = centered.reshape(-1, *self.event_shape).T
        return self._matrix.solve(columns).T.reshape(centered.shape)

    def conditional_mean(self, value: Any, coords: Any, times: Any) -> jax.Array:
        """Return each field's mean (points, fields) at new points, given values (n,).

        The fields are not weighted. The points and the plan cannot be traced.
        """
        targets, centered = self._targets(coords, times), self._center(value)
        return _condition(self._matrix, targets, centered[:, None])[..., 0]

    def conditional_sample(
        self, key: Any, value: Any, coords: Any, times: Any, sample_shape: tuple[int, ...] = ()
    ) -> jax.Array:
        """Draw (..., points, fields) jointly, around `conditional_mean`."""
        targets, centered = self._targets(coords, times), self._center(value)

        def draw(key: jax.Array) -> jax.Array:
            return _condition(self._matrix, targets, centered[:, None], key)[..., 0]

        return _over_keys(draw, key, sample_shape)

    def _targets(self, coords: Any, times: Any) -> Targets:
        points, plan = as_points(coords, times), self._matrix.plan
        if points.coords.shape[1] != plan.sites.shape[1]:
            raise ValueError(f"coords must have {plan.sites.shape[1]} columns, like the plan's.")
        with jax.ensure_compile_time_eval():
            return Targets(plan, points)

    def _center(self, value: Any) -> jax.Array:
        if jnp.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"The plan has {self.event_shape[0]} rows, but the values have shape "
                f"{jnp.shape(value)}. Build the plan from the rows that have values."
            )
        return jnp.asarray(value, float) - self.loc


class Kronecker(NetworkNormal):
    """``loc + weight[site] * field + noise``, for one separable field with any kernel in time.

    A missing cell costs about as much as a full grid does. A cell has at most one reading.

    Parameters
    ----------
    kernel
        A spatial kernel times a temporal one.
    plan
        From `stgp.solvers.network_plan`.
    weight
        A scalar, or one for each of ``plan.sites``. It may be 0.
    nugget
        The variance of the noise: a scalar. It has to be positive if any weight is 0.
    loc
        The mean: a scalar, or an array (n,).
    """

    def __init__(
        self,
        kernel: Kernel,
        plan: NetworkPlan,
        *,
        weight: Any = 1.0,
        nugget: Any = 0.0,
        loc: Any = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        refuse_unsuited(_checked(plan))
        _check_nugget(nugget, [kernel], plan)
        weight = broadcast("weight", weight, (len(plan.sites),))
        noise = jnp.full(len(plan.site), broadcast("nugget", nugget, ()))
        matrix = KroneckerProduct((separate(kernel),), plan, weight[plan.site, None], noise, weight)
        super().__init__(matrix, loc, validate_args)


class StateSpace(NetworkNormal):
    """``loc + sum(weights * fields) + noise``, for independent fields that are Markov in time.

    Time grows linearly with the number of times, and with the cube of the number of sites.

    Parameters
    ----------
    kernels
        One for each field: a spatial kernel, alone or times a `TemporalExponential`.
    plan
        From `stgp.solvers.network_plan`.
    weights
        A scalar, or an array (n, fields). Any may be 0.
    nugget
        The variance of the noise: a scalar, or an array (n,). It has to be positive where readings
        coincide, or have no weight.
    loc
        The mean: a scalar, or an array (n,).
    """

    _matrix: MarkovSum

    def __init__(
        self,
        kernels: Sequence[Kernel],
        plan: NetworkPlan,
        *,
        weights: Any = 1.0,
        nugget: Any = 0.0,
        loc: Any = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(kernels, Kernel) or not kernels:
            raise TypeError("kernels must be a list, with one kernel for each field.")
        fields, size = tuple(map(separate, kernels)), len(_checked(plan).site)
        for kernel, field in zip(kernels, fields, strict=True):
            if field.time is not None:
                raise ValueError(
                    f"{kernel!r} is not Markov in time. Use one TemporalExponential as its "
                    "temporal factor, or the Kronecker distribution."
                )
        refuse_large(plan, len(fields))
        _check_nugget(nugget, kernels, plan)
        weights = broadcast("weights", weights, (size, len(fields)))
        matrix = MarkovSum(fields, plan, weights, broadcast("nugget", nugget, (size,)))
        super().__init__(matrix, loc, validate_args)


class NetworkRegression(Collapsed):
    """A network's errors, plus a design times standard normal effects."""

    support = constraints.real_vector
    pytree_data_fields = ("errors", "design")

    def __init__(self, errors: Any, design: Any, *, validate_args: bool | None = None) -> None:
        self.errors, self.design = errors, self._checked_design(errors, design)
        super().__init__(event_shape=errors.event_shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return self.errors.mean

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        error_key, design_key = jax.random.split(key)
        effects = jax.random.normal(design_key, (*sample_shape, self.design.shape[1]))
        return self.errors.sample(error_key, sample_shape) + effects @ self.design.T

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        return self.errors._matrix, self.errors._center(value)


class StateSpaceRegression(NetworkRegression):
    """The marginal distribution of ``design @ a + errors``, for standard normal effects a.

    Scale the columns of `design` (n, p) to set their priors. `posterior` brings the effects back.
    """


def _checked(plan: NetworkPlan) -> NetworkPlan:
    if not isinstance(plan, NetworkPlan):
        raise TypeError(f"plan must come from network_plan, not be a {type(plan).__name__}.")
    return plan


def _check_nugget(nugget: Any, kernels: Sequence[Kernel], plan: NetworkPlan) -> None:
    """Refuse a fixed nugget that leaves the covariance without an inverse."""
    if not isinstance(nugget, int | float | np.ndarray):
        return
    if not np.all(nugget >= 0):
        raise ValueError("nugget is a variance, and cannot be negative or NaN.")
    static = all(kernel.constant_in_time for kernel in kernels) and len(plan.site) > len(plan.sites)
    if (plan.repeats or static) and not np.any(nugget):
        raise ValueError(
            "Some readings share a site, and the kernels cannot tell them apart. "
            "Give a positive nugget."
        )


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> jax.Array:
    require_float64()
    if jnp.shape(value) not in {(), shape}:
        allowed = f" or have shape {shape}" if shape else ""
        raise ValueError(f"{name} must be a scalar{allowed}, but has shape {jnp.shape(value)}.")
    return jnp.broadcast_to(jnp.asarray(value, float), shape)


def _over_keys(draw: Any, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    keys = jax.random.split(key, shape) if shape else key
    for _ in shape:
        draw = jax.vmap(draw)
    return draw(keys)
