"""A regression with the errors of any solver, whose Gaussian effects are integrated out."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp.distributions.regression import Collapsed
from stgp.solvers.interface import Likelihood
from stgp.solvers.vecchia.effects import Integrated, Levels, integrate_gram, whitened_gram
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.solver import VecchiaCovariance

_MAX_CELLS = 10_000_000  # Rows times the columns that are solved at once.


class LinearGaussian(Collapsed):
    """The distribution of ``loc + design @ a + errors``, for standard normal effects a.

    Vecchia errors may have station `levels` too, whose effects come last.
    """

    support = constraints.real_vector
    pytree_data_fields = ("solver", "loc", "design", "levels")

    def __init__(
        self, solver: Likelihood, loc: jax.Array, design: jax.Array, levels: Levels | None = None
    ) -> None:
        self.solver, self.loc, self.design, self.levels = solver, loc, design, levels
        super().__init__(event_shape=(len(design),))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        error_key, effect_key = jax.random.split(key)
        count, size = math.prod(sample_shape), Effects(self.design, self.levels).size
        effects = self._multiply(jax.random.normal(effect_key, (size, count)))
        total = effects + self.solver.sample(error_key, count)
        return self.loc + total.T.reshape(sample_shape + self.event_shape)

    def integrate(self, value: ArrayLike) -> Integrated:
        return self._integrate(value)

    def held_out_errors(self, value: ArrayLike) -> jax.Array:
        """Return the error of each value (n,) when the others predict it, and its effects too.

        With Q the errors' precision, A the design and R a root of the effects' posterior
        covariance, the values' precision is ``Q - (QAR)(QAR)'``.
        """
        (solver, centered), (_, factor, shift) = self._errors(value), self._integrate(value)
        root = solve_triangular(factor, jnp.eye(len(factor)), lower=True, trans="T")
        solved = solver.solve(centered[:, None] - self._multiply(root @ shift[:, None]))[:, 0]
        width = max(1, min(len(root), _MAX_CELLS // len(centered)))
        padded = jnp.pad(root, ((0, 0), (0, -len(root) % width)))
        parts = padded.T.reshape(padded.shape[1] // width, width, len(root))

        def subtract(diagonal: jax.Array, part: jax.Array) -> tuple[jax.Array, None]:
            return diagonal - jnp.sum(solver.solve(self._multiply(part.T)) ** 2, axis=1), None

        return solved / lax.scan(subtract, solver.precision_diagonal(), parts)[0]

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        return self.solver, jnp.asarray(value) - self.loc

    def _multiply(self, effects: jax.Array) -> jax.Array:
        return Effects(self.design, self.levels).multiply(effects)

    def _compute(self, value: ArrayLike) -> Integrated:
        solver = self.solver
        if self.levels is None or not isinstance(solver, VecchiaCovariance):
            return super()._compute(value)
        # The stations' indicators are columns too, but are never formed.
        columns = jnp.column_stack([jnp.asarray(value) - self.loc, self.design])
        return integrate_gram(
            *whitened_gram(solver.kernel, solver.nugget, solver.plan, columns, self.levels)
        )
