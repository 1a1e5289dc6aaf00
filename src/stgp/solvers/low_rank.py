"""Readings of a process with few basis functions, behind `stgp.solvers.interface`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from stgp.solvers.independent import Independent


class LowRank(NamedTuple):
    """The covariance ``diag(noise) + basis @ basis.T``, inverted by Woodbury's identity."""

    noise: jax.Array  # (n,): positive variances.
    basis: jax.Array  # (n, rank)

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        root, explained = self._factors()
        at_zero, gram = Independent(self.noise).gram(columns)
        projected = explained @ columns
        return at_zero - jnp.log(jnp.diag(root)).sum(), gram - projected.T @ projected

    def solve(self, columns: jax.Array) -> jax.Array:
        explained = self._factors()[1]
        return columns / self.noise[:, None] - explained.T @ (explained @ columns)

    def precision_diagonal(self) -> jax.Array:
        return 1 / self.noise - jnp.sum(self._factors()[1] ** 2, axis=0)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        noise_key, weight_key = jax.random.split(key)
        weights = jax.random.normal(weight_key, (self.basis.shape[1], count))
        return self.basis @ weights + Independent(self.noise).sample(noise_key, count)

    def _factors(self) -> tuple[jax.Array, jax.Array]:
        """Return a root of the weights' posterior precision, and E (rank, n).

        The readings' precision is that of the noise, less ``E.T @ E``.
        """
        scaled = self.basis.T / self.noise
        root = jnp.linalg.cholesky(jnp.eye(len(scaled)) + scaled @ self.basis)
        return root, solve_triangular(root, scaled, lower=True)
