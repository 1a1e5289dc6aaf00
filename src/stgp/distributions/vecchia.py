"""A nearest-neighbour Gaussian process as a NumPyro distribution."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp._runtime import require_float64
from stgp.distributions.stacking import Stackable
from stgp.kernels import Kernel
from stgp.solvers.devices import lies_elsewhere
from stgp.solvers.vecchia.adaptive import AdaptivePlan
from stgp.solvers.vecchia.blocks import BlockPlan
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.rows import refuse_unequal
from stgp.solvers.vecchia.solver import VecchiaCovariance
from stgp.solvers.vecchia.weighted import Weighted


class Vecchia(Stackable):
    """The Vecchia approximation to ``loc + sum(weights * fields) + noise``.

    That is (3.2) of Datta et al. (2016).

    Parameters
    ----------
    kernel
        The covariance function, with values for all its parameters, or a list with one for each
        of several independent fields.
    plan
        The points and their conditioning sets, from `stgp.solvers.vecchia_plan`,
        `stgp.solvers.block_plan` or `stgp.solvers.adaptive_plan`.
    nugget
        The variance of independent noise: a scalar, or an array (n,). It has to be positive where
        points coincide, or have no weight.
    weights : (n, fields), optional
        What multiplies each field in each row. By default they are all 1.
    loc
        The mean: a scalar, or an array (n,).

    Values are in the order of the points given to the plan. Gradients are reverse-mode only.
    For a batch of parameters, use ``jax.vmap``.

    If the plan has `labels`, and a nugget or a weight differs between rows with one label, that is
    an error. Under ``jit`` it makes the density NaN.
    """

    support = constraints.real_vector
    pytree_data_fields = ("kernel", "plan", "nugget", "weights", "loc")

    def __init__(
        self,
        kernel: Kernel | Sequence[Kernel],
        plan: VecchiaPlan | BlockPlan | AdaptivePlan,
        *,
        nugget: Any = 0.0,
        weights: ArrayLike | None = None,
        loc: Any = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        fields = list(kernel) if isinstance(kernel, Sequence) else [kernel]
        if not fields or not all(isinstance(field, Kernel) for field in fields):
            raise TypeError(f"kernel must be a kernel, or a list of them, not {kernel!r}.")
        total = functools.reduce(operator.add, fields)
        plan = plan.select(total) if isinstance(plan, AdaptivePlan) else plan
        size = len(plan.rows if isinstance(plan, BlockPlan) else plan.sets)
        nugget, weights = _as_array(nugget), _as_array(weights)
        for name, value in (("nugget", nugget), ("loc", loc)):
            if (shape := jnp.shape(value)) not in {(), (size,)}:
                raise ValueError(f"{name} must be a scalar or have shape ({size},), not {shape}.")
        if weights is not None and (shape := jnp.shape(weights)) != (size, len(fields)):
            raise ValueError(
                f"weights must have shape ({size}, {len(fields)}), with a column for each kernel, "
                f"not {shape}."
            )
        if isinstance(plan, VecchiaPlan):
            refuse_unequal("nugget", nugget, plan)
            refuse_unequal("weights", 1.0 if weights is None else weights, plan)
        self.kernel: Kernel | list[Kernel] = total if weights is None else fields
        self.plan, self.nugget, self.weights, self.loc = plan, nugget, weights, loc
        super().__init__(event_shape=(size,), validate_args=validate_args)
        known = not isinstance(nugget, jax.core.Tracer)
        if self._validate_args and known and not np.all(np.asarray(nugget) >= 0):
            raise ValueError("Got an invalid nugget: a variance cannot be negative or NaN.")

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def _is_stacked(self) -> bool:
        rows = self.plan.rows if isinstance(self.plan, BlockPlan) else self.plan.pattern
        return rows.ndim > 1

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        return over_batch(self._solver().log_density, self.center(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        solver = self._solver()
        if self.plan.devices > 1 and lies_elsewhere(self.loc):  # The solver does not get to see it.
            solver = dataclasses.replace(solver, plan=dataclasses.replace(self.plan, devices=1))
        draws = solver.sample(key, math.prod(sample_shape))
        return self.loc + draws.T.reshape(sample_shape + self.event_shape)

    def center(self, value: Any) -> jax.Array:
        """Subtract the mean from values (..., n)."""
        if jnp.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"The plan has {self.event_shape[0]} points, but the values have shape "
                f"{jnp.shape(value)}. Build the plan from the rows that have values."
            )
        return jnp.asarray(value, float) - self.loc

    def _solver(self) -> VecchiaCovariance:
        if isinstance(self.kernel, Kernel):
            return VecchiaCovariance(self.kernel, self.nugget, self.plan)
        weighted = Weighted(self.kernel, jnp.asarray(self.weights))
        return VecchiaCovariance(weighted, self.nugget, self.plan)


def _as_array(values: ArrayLike | None) -> ArrayLike | None:
    """Convert a list or a table's columns, and leave all else as it is."""
    if isinstance(values, jax.Array | np.ndarray) or not hasattr(values, "__len__"):
        return values
    return jnp.asarray(values, float)


def over_batch(function: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """Apply a function of one vector along the last axis."""
    for _ in values.shape[:-1]:
        function = jax.vmap(function)
    return function(values)
