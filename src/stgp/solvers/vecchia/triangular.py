"""Products and solves with the sparse triangular matrix U that whitens a Vecchia field."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from stgp._runtime import on_cpu
from stgp.solvers.native import library
from stgp.solvers.vecchia import by_rows, by_wavefronts
from stgp.solvers.vecchia.chunks import gather
from stgp.solvers.vecchia.native import triangular as natively


class Triangular(NamedTuple):
    """U, whose row i has the entries ``weights[pattern[i]]`` in the columns ``sets[i]``.

    Rows are in Vecchia order and end with their diagonal. Columns are in the points' own order.
    """

    sets: jax.Array
    pattern: jax.Array
    weights: jax.Array

    def log_determinant(self) -> jax.Array:
        return gather(jnp.log(self.weights[:, -1]), self.pattern).sum()

    def whiten(self, values: jax.Array) -> jax.Array:
        """Return ``U @ values``: the innovations."""
        return _routines().multiply(self, values)

    def whiten_transposed(self, innovations: jax.Array) -> jax.Array:
        """Return ``U.T @ innovations``."""
        return _routines().multiply_transposed(self, innovations)

    def color(self, innovations: jax.Array) -> jax.Array:
        """Solve ``U @ values = innovations``, differentiably."""
        return lax.custom_linear_solve(
            lambda values: (self.weights[self.pattern] * values[self.sets]).sum(axis=1),
            innovations,
            lambda _, rhs: _routines().substitute(self, rhs),
            lambda _, rhs: _routines().substitute_transposed(self, rhs),
        )

    def color_transposed(self, values: jax.Array) -> jax.Array:
        """Solve ``U.T @ innovations = values``."""
        return _routines().substitute_transposed(self, values)

    def precision_diagonal(self) -> jax.Array:
        """Return the diagonal of ``U.T @ U``."""
        squared = self._replace(weights=self.weights**2)
        return squared.whiten_transposed(jnp.ones(len(self.sets)))


def _routines() -> ModuleType:
    if library.in_use():
        return natively
    return by_rows if on_cpu() else by_wavefronts
