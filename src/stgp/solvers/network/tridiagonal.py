"""Cholesky factorisation of a block-tridiagonal matrix, in time linear in its length.

Vectors are held as the rows of an array (blocks, vectors, size), since XLA is slow to transpose the
first factor of a product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from stgp.solvers.network.native import factor_blocks, unless_differentiated

_LEAF = 32


def inverse_root(matrix: jax.Array, splits: int = 2) -> jax.Array:
    """Return an upper triangular root of the inverse. Halving leaves most work to products."""
    half = len(matrix) // 2
    if not splits or len(matrix) <= _LEAF:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(len(matrix)), lower=True).T
    top = inverse_root(matrix[:half, :half], splits - 1)
    cross = matrix[half:, :half] @ top
    bottom = inverse_root(matrix[half:, half:] - cross @ cross.T, splits - 1)
    return jnp.block([[top, -(top @ cross.T) @ bottom], [jnp.zeros_like(cross), bottom]])


def _earlier(blocks: jax.Array) -> jax.Array:
    return jnp.roll(blocks, 1, axis=0)  # What wraps round meets the first block's zeros.


class Factor(NamedTuple):
    """The Cholesky factor, as matrix blocks."""

    schur: jax.Array  # What is left of each diagonal block.
    roots: jax.Array  # Its `inverse_root`.
    below: jax.Array  # The factor's block to the left of it.

    def log_determinant(self) -> jax.Array:
        return -2 * jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum()

    def color(self, white: jax.Array) -> jax.Array:
        """Multiply by the factor."""
        return white @ self.roots.mT @ self.schur + _earlier(white) @ self.below.mT

    def whiten(self, vectors: jax.Array) -> jax.Array:
        """Multiply by its inverse."""

        def step(last: jax.Array, block: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            own, root, below = block
            return ((own - last @ below.T) @ root,) * 2

        return lax.scan(step, jnp.zeros_like(vectors[0]), (vectors, self.roots, self.below))[1]

    def solve(self, vectors: jax.Array) -> jax.Array:
        """Multiply by the inverse of the matrix."""

        def step(later: jax.Array, block: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            own, root, below = block
            solved = (own - later) @ root.T
            return solved @ below, solved

        blocks = self.whiten(vectors), self.roots, self.below
        return lax.scan(step, jnp.zeros_like(vectors[0]), blocks, reverse=True)[1]


class Tridiagonal(NamedTuple):
    """A symmetric matrix: its diagonal blocks, and those to their left, the first of them zero."""

    diagonal: jax.Array
    below: jax.Array

    def multiply(self, vectors: jax.Array) -> jax.Array:
        above = jnp.roll(vectors @ self.below, -1, axis=0)
        return vectors @ self.diagonal + _earlier(vectors) @ self.below.mT + above

    def factor(self) -> Factor:
        return Factor(*unless_differentiated(factor_blocks, _factor_blocks, *self))


def _factor_blocks(diagonal: jax.Array, below: jax.Array) -> tuple[jax.Array, ...]:
    def step(root: jax.Array, block: Tridiagonal) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        below = block.below @ root
        schur = block.diagonal - below @ below.T
        root = inverse_root(schur)
        return root, (schur, root, below)

    return lax.scan(step, jnp.zeros_like(diagonal[0]), Tridiagonal(diagonal, below))[1]
