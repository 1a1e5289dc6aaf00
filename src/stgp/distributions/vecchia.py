"""A nearest-neighbour Gaussian process as a NumPyro distribution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp._runtime import require_float64
from stgp.distributions.stacking import Stackable
from stgp.kernels import Kernel
from stgp.solvers.devices import lies_elsewhere
from stgp.solvers.vecchia.adaptive import AdaptivePlan
from stgp.solvers.vecchia.blocks import BlockPlan, block_whitener, whitened_gram
from stgp.solvers.vecchia.density import log_density
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weights import whitener


class Vecchia(Stackable):
    """The Vecchia approximation to ``N(loc, K + nugget * I)``: (3.2) of Datta et al. (2016).

    Parameters
    ----------
    kernel
        The covariance function, with values for all its parameters.
    plan
        The points and their conditioning sets, from `stgp.solvers.vecchia_plan`,
        `stgp.solvers.block_plan` or `stgp.solvers.adaptive_plan`.
    nugget
        The variance of independent noise. It has to be positive if any points coincide.
    loc
        The mean: a scalar, or an array (n,).

    Values are in the order of the points given to the plan. Gradients are reverse-mode only.
    For a batch of parameters, use ``jax.vmap``.
    """

    arg_constraints = {"nugget": constraints.nonnegative}  # noqa: RUF012
    support = constraints.real_vector
    pytree_data_fields = ("kernel", "plan", "nugget", "loc")

    def __init__(
        self,
        kernel: Kernel,
        plan: VecchiaPlan | BlockPlan | AdaptivePlan,
        *,
        nugget: Any = 0.0,
        loc: Any = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        plan = plan.select(kernel) if isinstance(plan, AdaptivePlan) else plan
        size = len(plan.rows if isinstance(plan, BlockPlan) else plan.sets)
        if jnp.ndim(nugget):
            raise ValueError(f"nugget must be a scalar, but has shape {jnp.shape(nugget)}.")
        if jnp.shape(loc) not in {(), (size,)}:
            raise ValueError(f"loc must be a scalar or have shape ({size},), not {jnp.shape(loc)}.")
        self.kernel, self.plan, self.nugget, self.loc = kernel, plan, nugget, loc
        super().__init__(event_shape=(size,), validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def _is_stacked(self) -> bool:
        return jnp.ndim(self.nugget) > 0

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        return over_batch(self._log_density, self.center(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        innovations = jax.random.normal(key, sample_shape + self.event_shape)
        return self.loc + over_batch(self._whitener().color, innovations)

    def center(self, value: Any) -> jax.Array:
        """Subtract the mean from values (..., n)."""
        if jnp.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"The plan has {self.event_shape[0]} points, but the values have shape "
                f"{jnp.shape(value)}. Build the plan from the rows that have values."
            )
        return jnp.asarray(value, float) - self.loc

    def _log_density(self, centered: jax.Array) -> jax.Array:
        if not isinstance(self.plan, BlockPlan):
            return log_density(self.kernel, self.nugget, self.plan, centered)
        normalizer, gram = whitened_gram(self.kernel, self.nugget, self.plan, centered[:, None])
        return normalizer - gram[0, 0] / 2

    def _whitener(self) -> Triangular:
        build = block_whitener if isinstance(self.plan, BlockPlan) else whitener
        plan = self.plan
        if plan.devices > 1 and lies_elsewhere(self.loc):  # The solver does not get to see it.
            plan = dataclasses.replace(plan, devices=1)
        return build(self.kernel, self.nugget, plan)


def over_batch(function: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """Apply a function of one vector along the last axis."""
    for _ in values.shape[:-1]:
        function = jax.vmap(function)
    return function(values)
