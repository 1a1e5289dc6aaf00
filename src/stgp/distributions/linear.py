"""A regression with the errors of any solver, whose Gaussian effects are integrated out."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp.distributions.regression import Collapsed
from stgp.solvers.interface import Likelihood
from stgp.solvers.vecchia.effects import Integrated, integrate_gram, whitened_gram
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.solver import VecchiaCovariance

_MAX_CELLS = 5_000_000  # Rows times the columns that are solved at once.


class LinearGaussian(Collapsed):
    """The distribution of ``loc + A a + errors``, for standard normal a. A is `effects`."""

    support = constraints.real_vector
    pytree_data_fields = ("solver", "loc", "effects")

    def __init__(self, solver: Likelihood, loc: jax.Array, effects: Effects) -> None:
        self.solver, self.loc, self.effects = solver, loc, effects
        super().__init__(event_shape=(len(effects.design),))

    @property
    def design(self) -> jax.Array:  # type: ignore[override]
        return self.effects.design

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        error_key, effect_key = jax.random.split(key)
        count = math.prod(sample_shape)
        effects = self.effects.multiply(jax.random.normal(effect_key, (self.effects.size, count)))
        total = effects + self.solver.sample(error_key, count)
        return self.loc + total.T.reshape(sample_shape + self.event_shape)

    def integrate(self, value: ArrayLike) -> Integrated:
        return self._integrate(value)

    def solve(self, value: ArrayLike, columns: jax.Array) -> jax.Array:
        """Multiply columns (n, k) by the precision.

        The result does not depend on `value`, which only lets it reuse the density's factor.
        """
        products = self.effects.multiply_transposed(self.solver.solve(columns))
        explained = cho_solve((self._integrate(value).factor, True), products)
        return self.solver.solve(columns - self.effects.multiply(explained))

    def precision_diagonal(self, value: ArrayLike) -> jax.Array:
        """Return the diagonal (n,) of the values' precision, with the effects integrated out.

        With Q the errors' precision, and R a root of the effects' posterior covariance, the values'
        precision is ``Q - (QAR)(QAR)'``.
        """
        factor = self._integrate(value).factor
        root = solve_triangular(factor, jnp.eye(len(factor)), lower=True, trans="T")

        def subtract(diagonal: jax.Array, part: jax.Array) -> tuple[jax.Array, None]:
            solved = self.solver.solve(self.effects.multiply(part.T))
            return diagonal - jnp.sum(solved**2, axis=1), None

        return lax.scan(subtract, self.solver.precision_diagonal(), self._in_parts(root.T))[0]

    def held_out_errors(self, value: ArrayLike) -> jax.Array:
        """Return each value's leave-one-out error (n,), with the effects estimated without it."""
        solved = self.solve(value, self._errors(value)[1][:, None])[:, 0]
        return solved / self.precision_diagonal(value)

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        return self.solver, jnp.asarray(value) - self.loc

    def _in_parts(self, rows: jax.Array) -> jax.Array:
        """Cut rows (k, effects) into equal parts, whose products with A fit in memory."""
        width = max(1, min(len(rows), _MAX_CELLS // len(self.design)))
        padded = jnp.pad(rows, ((0, -len(rows) % width), (0, 0)))
        return padded.reshape(len(padded) // width, width, rows.shape[1])

    def _compute(self, value: ArrayLike) -> Integrated:
        solver, (design, intercepts, indexed) = self.solver, self.effects
        if intercepts is None and not indexed:
            return super()._compute(value)
        columns = jnp.column_stack([self._errors(value)[1], design])
        if isinstance(solver, VecchiaCovariance) and isinstance(solver.plan, VecchiaPlan):
            parts = solver.kernel, solver.nugget, solver.plan, columns, intercepts, indexed
            return integrate_gram(*whitened_gram(*parts))
        at_zero, gram = solver.gram(columns)
        others = self._other_products(columns[:, 0])
        return integrate_gram(at_zero, jnp.block([[gram, others[:, : len(gram)].T], [others]]))

    def _other_products(self, centered: jax.Array) -> jax.Array:
        """Return the Gram matrix's rows for the effects without columns, a few at a time."""
        effects = self.effects

        def of_part(part: jax.Array) -> jax.Array:
            solved = self.solver.solve(effects.multiply(part.T))
            return jnp.vstack([centered @ solved, effects.multiply_transposed(solved)]).T

        chosen = jnp.eye(effects.size)[self.design.shape[1] :]
        checkpointed: Callable[[jax.Array], jax.Array] = jax.checkpoint(of_part)
        found = lax.map(checkpointed, self._in_parts(chosen))
        return found.reshape(-1, 1 + effects.size)[: len(chosen)]
