"""A Vecchia field seen through Gaussian noise: its posterior, by conjugate gradients.

Readings are ``y = A a + w[cell] + noise``, with standard normal effects a and a field w whose
precision is U'U. Call x the vector of a followed by w, S the covariance of y, and G that of x
with y. Then ``G inv(S) y`` is the posterior mean. Products with S take two triangular solves. The
Vecchia approximation of y itself is so close to S that it preconditions to a handful of steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from stgp.solvers.vecchia.chunks import gather, scatter_add
from stgp.solvers.vecchia.marginal import Marginal
from stgp.solvers.vecchia.triangular import Triangular

EXACT = 1e-6
"""A bound on a solution's squared error, in posterior standard deviations, over all of x."""

_MAX_STEPS = 2000

# The steps so far, x, the residual, the direction, and the last residual's preconditioned square.
_State = tuple[int | jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]


class LatentGaussian(NamedTuple):
    """The joint distribution of x and y, with `marginal` approximating that of y."""

    field: Triangular
    cell: jax.Array
    noise: jax.Array  # Each reading's variance.
    marginal: Marginal

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Separate the effects from the field."""
        return x[: self.marginal.effects.size], x[self.marginal.effects.size :]

    def observe(self, x: jax.Array) -> jax.Array:
        """Return the readings without their noise."""
        effects, field = self.split(x)
        return self.marginal.effects.multiply(effects) + gather(field, self.cell)

    def whiten(self, x: jax.Array) -> jax.Array:
        effects, field = self.split(x)
        return jnp.concatenate([effects, self.field.whiten(field)])

    def color(self, white: jax.Array) -> jax.Array:
        effects, innovations = self.split(white)
        return jnp.concatenate([effects, self.field.color(innovations)])

    def simulate(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Turn standard normal values, one per entry of x and then of y, into x and y."""
        x = self.color(white[: -len(self.cell)])
        return x, self.observe(x) + jnp.sqrt(self.noise) * white[-len(self.cell) :]

    def standardize(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Undo `simulate`."""
        return jnp.concatenate([self.whiten(x), (y - self.observe(x)) / jnp.sqrt(self.noise)])

    def draw(self, key: jax.Array, y: float | jax.Array) -> jax.Array:
        """Draw all of x at once given y, by moving a draw from the prior (Matheron's rule)."""
        size = self.marginal.effects.size + len(self.field.sets) + len(self.cell)
        x, simulated = self.simulate(jax.random.normal(key, (size,)))
        return x + self.regress(y - simulated)

    def regress(self, y: jax.Array, tolerance: float = EXACT) -> jax.Array:
        """Return ``G inv(S) y``, or NaN if it cannot be found."""

        def error(residual: jax.Array) -> jax.Array:
            # With r left over, the error's squared posterior norm is r' (inv(noise) - inv(S)) r.
            return jnp.sum(residual**2 / self.noise)

        def improve(state: _State) -> _State:
            steps, x, residual, direction, before = state
            guess = self.marginal.solve(residual)
            size = guess @ residual
            direction = guess + size / before * direction
            change = self._covariance_with(direction)
            image = self.observe(change) + self.noise * direction
            length = size / (direction @ image)
            return steps + 1, x + length * change, residual - length * image, direction, size

        zeros = jnp.zeros(self.marginal.effects.size + len(self.field.sets))
        start: _State = 0, zeros, y, jnp.zeros_like(y), jnp.ones(())
        _, x, residual, *_ = lax.while_loop(
            lambda state: (error(state[2]) > tolerance) & (state[0] < _MAX_STEPS),
            improve,
            start,
        )
        return jnp.where(error(residual) <= tolerance, x, jnp.nan)

    def _covariance_with(self, weights: jax.Array) -> jax.Array:
        """Return ``G @ weights``."""
        by_cell = scatter_add(jnp.zeros(len(self.field.sets)), self.cell, weights)
        field = self.field.color(self.field.color_transposed(by_cell))
        return jnp.concatenate([self.marginal.effects.multiply_transposed(weights), field])
