"""Exact distributions of a monitoring network's readings, over separable fields."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp._runtime import require_float64
from stgp.distributions.regression import Collapsed
from stgp.distributions.stacking import Stackable
from stgp.distributions.vecchia import over_batch, subtract_mean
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

    def __init__(
        self, matrix: NetworkCovariance, loc: ArrayLike, validate_args: bool | None
    ) -> None:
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

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.loc + _over_keys(lambda k: self._matrix.sample(k, 1)[:, 0], key, sample_shape)

    def solve(self, value: ArrayLike) -> jax.Array:
        """Multiply the values, less their mean, by the inverse of the covariance matrix.

        Parameters
        ----------
        value : array of shape (..., n)
            The readings.

        Returns
        -------
        jax.Array of shape (..., n)
            The products.

        Raises
        ------
        ValueError
            If the number of values is not the plan's.
        """
        centered = self._center(value)
        columns = centered.reshape(-1, *self.event_shape).T
        return self._matrix.solve(columns).T.reshape(centered.shape)

    def conditional_mean(
        self, value: ArrayLike, coords: npt.ArrayLike, times: npt.ArrayLike
    ) -> jax.Array:
        """Compute each process's exact kriging mean at new points, given the readings.

        The new points and the plan must be concrete arrays, and not traced by `jit`.

        Parameters
        ----------
        value : array of shape (n,)
            The readings.
        coords : array_like of shape (points, dimension)
            The new points' Cartesian coordinates.
        times : array_like of shape (points,)
            Their times, as numbers. For `Banded` they must be whole numbers.

        Returns
        -------
        jax.Array of shape (points, processes)
            The means of the processes themselves, without their weights or `loc`.

        Raises
        ------
        ValueError
            If an array has the wrong shape, or a coordinate or time is not finite. Also if the
            distinct new times, multiplied by the new places or by the stations, exceed 30 million.
        """
        targets, centered = self._targets(coords, times), self._center(value)
        return _condition(self._matrix, targets, centered[:, None])[..., 0]

    def conditional_sample(
        self,
        key: jax.Array,
        value: ArrayLike,
        coords: npt.ArrayLike,
        times: npt.ArrayLike,
        sample_shape: tuple[int, ...] = (),
    ) -> jax.Array:
        """Draw the processes jointly at new points, given the readings.

        The draws are exact for up to 500 distinct new places. With more, their errors around
        `conditional_mean` come from a Vecchia approximation. The new points and the plan must be
        concrete arrays, and not traced by `jit`.

        Parameters
        ----------
        key : jax.Array
            A random key, such as `jax.random.key(0)`.
        value : array of shape (n,)
            The readings.
        coords : array_like of shape (points, dimension)
            The new points' Cartesian coordinates.
        times : array_like of shape (points,)
            Their times, as numbers. For `Banded` they must be whole numbers.
        sample_shape : tuple of int, default ()
            The shape of the independent draws. By default there is one.

        Returns
        -------
        jax.Array of shape (..., points, processes)
            Draws of the processes themselves, without their weights, `loc` or noise.

        Raises
        ------
        ValueError
            If an array has the wrong shape, or a coordinate or time is not finite. Also if the
            distinct new times, multiplied by the new places or by the stations, exceed 30 million.
        """
        targets, centered = self._targets(coords, times), self._center(value)

        def draw(key: jax.Array) -> jax.Array:
            return _condition(self._matrix, targets, centered[:, None], key)[..., 0]

        return _over_keys(draw, key, sample_shape)

    def _targets(self, coords: npt.ArrayLike, times: npt.ArrayLike) -> Targets:
        points, plan = as_points(coords, times), self._matrix.plan
        if points.coords.shape[1] != plan.sites.shape[1]:
            raise ValueError(f"coords must have {plan.sites.shape[1]} columns, like the plan's.")
        with jax.ensure_compile_time_eval():
            return Targets(plan, points)

    def _center(self, value: ArrayLike) -> jax.Array:
        return subtract_mean(value, self.loc, self.event_shape[0], "rows")


class Kronecker(NetworkNormal):
    r"""The exact distribution of a network's readings of one separable process.

    .. math::

        y_i = \mu_i + w(s_i) \, f(s_i, t_i) + \varepsilon_i, \qquad
        \varepsilon_i \sim N(0, \tau^2)

    The process may have any kernel in time. Its covariances in space and in time are diagonalised
    separately, which suits a nearly full grid of stations and times: each missing cell costs about
    as much as the whole grid does. Take only first derivatives of the density.

    Parameters
    ----------
    kernel : Kernel
        A spatial kernel times a temporal one, with values for all their parameters.
    plan : NetworkPlan
        The stations and times of the n readings, from `stgp.solvers.network_plan`. It may have up
        to 2,000 times and 5,000 missing cells, and at most one reading in a cell.
    weight : float or array of shape (stations,), default 1.0
        The weight :math:`w` of each station, in the order of `plan.sites`. It may be 0.
    nugget : float, default 0.0
        The variance :math:`\tau^2` of the noise. It must be positive if any weight is 0.
    loc : float or array of shape (n,), default 0.0
        The mean :math:`\mu`.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each reading.

    Raises
    ------
    TypeError
        If `kernel` is not a kernel, or `plan` is not from `stgp.solvers.network_plan`.
    ValueError
        If the kernel is not separable or is anisotropic, the plan is beyond those limits, or an
        array has the wrong shape. Also if the nugget is negative, or is 0 where the kernel cannot
        tell two readings apart.
    """

    def __init__(
        self,
        kernel: Kernel,
        plan: NetworkPlan,
        *,
        weight: ArrayLike = 1.0,
        nugget: ArrayLike = 0.0,
        loc: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        refuse_unsuited(_checked(plan))
        _check_nugget(nugget, [kernel], plan)
        weight = broadcast("weight", weight, (len(plan.sites),))
        noise = jnp.full(len(plan.site), broadcast("nugget", nugget, ()))
        matrix = KroneckerProduct((separate(kernel),), plan, weight[plan.site, None], noise, weight)
        super().__init__(matrix, loc, validate_args)


class StateSpace(NetworkNormal):
    r"""The exact distribution of a network's readings of processes that are Markov in time.

    .. math::

        y_i = \mu_i + \sum_j w_{ij} f_j(s_i, t_i) + \varepsilon_i, \qquad
        \varepsilon_i \sim N(0, \tau_i^2)

    The processes are independent, and each is constant or exponentially correlated in time. The
    Kalman filter gives the density, at a cost that is linear in the number of times and cubic in
    the number of stations. A station may have no reading at a time, or several.

    Parameters
    ----------
    kernels : list of Kernel
        One for each process: a spatial kernel, alone or times a `stgp.kernels.TemporalExponential`,
        with values for all their parameters.
    plan : NetworkPlan
        The stations and times of the n readings, from `stgp.solvers.network_plan`.
    weights : float or array of shape (n, processes), default 1.0
        The weights :math:`w_{ij}`, which may be 0.
    nugget : float or array of shape (n,), default 0.0
        The variance :math:`\tau^2` of the noise. It must be positive where readings coincide, or
        have no weight.
    loc : float or array of shape (n,), default 0.0
        The mean :math:`\mu`.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each reading.

    Raises
    ------
    TypeError
        If `kernels` is not a list of kernels, or `plan` is not from `stgp.solvers.network_plan`.
    ValueError
        If a kernel is not of that form or is anisotropic, an array has the wrong shape, or a
        gradient would need over 8 GB. Also if the nugget is negative, or is 0 where the kernels
        cannot tell two readings apart.

    Notes
    -----
    With about a hundred stations, the threads of BLAS can make it slower. `stgp.RuralUrban` turns
    them off while it works. In your own program, use `threadpoolctl.threadpool_limits(1, "blas")`.

    Examples
    --------
    >>> import numpy as np
    >>> from stgp.distributions import StateSpace
    >>> from stgp.kernels import Exponential, TemporalExponential
    >>> from stgp.solvers import network_plan
    >>> coords = np.tile([[0.0, 0.0], [30.0, 10.0]], (3, 1))  # Two stations on three days.
    >>> plan = network_plan(coords, [1, 1, 2, 2, 3, 3])
    >>> kernel = Exponential(1.0, 0.02) * TemporalExponential(1.0, 0.5)
    >>> readings = StateSpace([kernel], plan, nugget=0.1, loc=4.0)
    >>> y = np.array([4.2, 4.5, 3.1, 3.6, 5.0, 4.8])
    >>> readings.conditional_mean(y, [[10.0, 5.0], [10.0, 5.0]], [3, 4]).shape
    (2, 1)
    """

    _matrix: MarkovSum

    def __init__(
        self,
        kernels: Sequence[Kernel],
        plan: NetworkPlan,
        *,
        weights: ArrayLike = 1.0,
        nugget: ArrayLike = 0.0,
        loc: ArrayLike = 0.0,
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

    def __init__(
        self, errors: NetworkNormal, design: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.errors, self.design = errors, self._checked_design(errors, design)
        super().__init__(event_shape=errors.event_shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return self.errors.mean

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        error_key, design_key = jax.random.split(key)
        effects = jax.random.normal(design_key, (*sample_shape, self.design.shape[1]))
        return self.errors.sample(error_key, sample_shape) + effects @ self.design.T

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        return self.errors._matrix, self.errors._center(value)


class StateSpaceRegression(NetworkRegression):
    r"""A regression with `StateSpace` errors, whose coefficients are integrated out exactly.

    It is the marginal distribution of the n readings

    .. math:: y = X a + e, \qquad a \sim N(0, I).

    `posterior` gives the distribution of :math:`a`, given the readings.

    Parameters
    ----------
    errors : StateSpace
        The distribution of :math:`e`, with any known part of the mean as its `loc`.
    design : array of shape (n, p)
        The matrix :math:`X`. To give a coefficient a prior standard deviation other than 1,
        multiply its column by that number.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each value, which is that of `errors`.

    Raises
    ------
    ValueError
        If `design` has the wrong shape.
    """


def _checked(plan: NetworkPlan) -> NetworkPlan:
    if not isinstance(plan, NetworkPlan):
        raise TypeError(f"plan must come from network_plan, not be a {type(plan).__name__}.")
    return plan


def _check_nugget(nugget: ArrayLike, kernels: Sequence[Kernel], plan: NetworkPlan) -> None:
    """Refuse a fixed nugget that leaves the covariance without an inverse."""
    if not isinstance(nugget, int | float | np.ndarray):
        return
    if not np.all(nugget >= 0):
        raise ValueError("nugget is a variance, and cannot be negative or NaN.")
    is_constant = all(kernel.constant_in_time for kernel in kernels)
    coincide = plan.repeats or (is_constant and len(plan.site) > len(plan.sites))
    if coincide and not np.any(nugget):
        raise ValueError(
            "Some readings share a place, and the kernels cannot tell them apart. "
            "Give a positive nugget."
        )


def broadcast(name: str, value: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    require_float64()
    if jnp.shape(value) not in {(), shape}:
        allowed = f" or have shape {shape}" if shape else ""
        raise ValueError(f"{name} must be a scalar{allowed}, but has shape {jnp.shape(value)}.")
    return jnp.broadcast_to(jnp.asarray(value, float), shape)


def _over_keys(
    draw: Callable[[jax.Array], jax.Array], key: jax.Array, shape: tuple[int, ...]
) -> jax.Array:
    keys = jax.random.split(key, shape) if shape else key
    for _ in shape:
        draw = jax.vmap(draw)
    return draw(keys)
