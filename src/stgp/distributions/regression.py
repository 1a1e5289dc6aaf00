"""A regression with Vecchia errors, whose Gaussian effects are integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from stgp.distributions.stacking import Stackable
from stgp.distributions.vecchia import Vecchia, over_batch
from stgp.solvers.interface import Likelihood
from stgp.solvers.vecchia.blocks import BlockPlan
from stgp.solvers.vecchia.effects import Integrated, Levels, integrate_gram, whitened_gram
from stgp.solvers.vecchia.solver import VecchiaCovariance


class Collapsed(Stackable):
    """A distribution from which standard normal effects have been integrated out."""

    design: jax.Array

    def _is_stacked(self) -> bool:
        return self.design.ndim > 2

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        if jnp.ndim(value) == 1:
            return self._integrate(value).log_density
        return over_batch(lambda row: self._integrate(row).log_density, jnp.asarray(value))

    def posterior(self, value: Any) -> Distribution:
        """Return the distribution of the effects, given values (n,)."""
        integrated = self._integrate(value)
        return _EffectsPosterior(integrated.factor, integrated.shift)

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        """Return the errors' solver, and values (n,) less the known part of their mean."""
        raise NotImplementedError

    def _compute(self, value: ArrayLike) -> Integrated:
        solver, centered = self._errors(value)
        return integrate_gram(*solver.gram(jnp.column_stack([centered, self.design])))

    @staticmethod
    def _checked_design(errors: Distribution, design: Any) -> jax.Array:
        if jnp.ndim(design) != 2 or jnp.shape(design)[:1] != errors.event_shape:
            raise ValueError(
                f"design must have shape ({errors.event_shape[0]}, p), not {jnp.shape(design)}."
            )
        return jnp.asarray(design, float)

    def _integrate(self, value: Any) -> Integrated:
        # A program asks for the posterior and the density of the same values: do the work once.
        last = getattr(self, "_last", None)
        if last is not None and last[0] is value:
            return last[1]
        result = self._compute(value)
        if isinstance(value, jax.core.Tracer):  # Anything else may change, or outlive the trace.
            self._last = value, result
        return result


class VecchiaRegression(Collapsed):
    """The marginal distribution of ``design @ a + (root @ b)[station] + errors``.

    The effects a and b are standard normal, so scale the columns of `design` to set their priors.
    They are integrated out exactly; `posterior` brings them back, a followed by b.

    Parameters
    ----------
    errors
        The distribution of the remainder, with any known part of the mean as its ``loc``.
    design : (n, p)
    station : (n,), optional
        Each row's station, counted from 0.
    root : (stations, stations), optional
        A square root of the covariance of the stations' levels, such as its Cholesky factor.
    """

    support = constraints.real_vector
    pytree_data_fields = ("errors", "design", "levels")

    def __init__(
        self,
        errors: Vecchia,
        design: Any,
        *,
        station: Any = None,
        root: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        if (station is None) != (root is None):
            raise ValueError("Give both station and root, or neither.")
        if station is not None and isinstance(errors.plan, BlockPlan):
            raise ValueError("A block plan has no stations. Use stgp.solvers.vecchia_plan.")
        self.errors, self.design = errors, self._checked_design(errors, design)
        self.levels = None if root is None else Levels(jnp.asarray(station), jnp.asarray(root))
        super().__init__(event_shape=errors.event_shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return self.errors.mean

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        error_key, design_key, level_key = jax.random.split(key, 3)
        effects = jax.random.normal(design_key, (*sample_shape, self.design.shape[1]))
        total = self.errors.sample(error_key, sample_shape) + effects @ self.design.T
        if self.levels is None:
            return total
        effects = jax.random.normal(level_key, (*sample_shape, len(self.levels.root)))
        return total + (effects @ self.levels.root.T)[..., self.levels.station]

    def _errors(self, value: ArrayLike) -> tuple[VecchiaCovariance, jax.Array]:
        return self.errors._solver(), self.errors.center(value)

    def _compute(self, value: ArrayLike) -> Integrated:
        if self.levels is None:
            return super()._compute(value)
        # The stations' indicators are columns too, but are never formed.
        solver, centered = self._errors(value)
        columns = jnp.column_stack([centered, self.design])
        return integrate_gram(
            *whitened_gram(solver.kernel, solver.nugget, solver.plan, columns, self.levels)
        )


class _EffectsPosterior(Distribution):
    """The normal distribution under which ``factor.T @ x - shift`` is standard normal."""

    support = constraints.real_vector
    pytree_data_fields = ("factor", "shift")

    def __init__(self, factor: jax.Array, shift: jax.Array) -> None:
        self.factor, self.shift = factor, shift
        super().__init__(event_shape=shift.shape)

    @property
    def mean(self) -> jax.Array:
        return self._solve(self.shift)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, sample_shape + self.event_shape)
        return over_batch(self._solve, self.shift + noise)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        standard = jax.scipy.stats.norm.logpdf(value @ self.factor - self.shift)
        return (standard + jnp.log(jnp.diag(self.factor))).sum(axis=-1)

    def _solve(self, rhs: jax.Array) -> jax.Array:
        return solve_triangular(self.factor, rhs, lower=True, trans="T")
