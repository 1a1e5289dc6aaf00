"""Readings without any process, behind `stgp.solvers.interface`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp


class Independent(NamedTuple):
    """A diagonal covariance."""

    noise: jax.Array  # (n,): positive variances.

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -jnp.log(math.tau * self.noise).sum() / 2, columns.T @ self.solve(columns)

    def solve(self, columns: jax.Array) -> jax.Array:
        return columns / self.noise[:, None]

    def precision_diagonal(self) -> jax.Array:
        return 1 / self.noise

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        return jnp.sqrt(self.noise)[:, None] * jax.random.normal(key, (len(self.noise), count))
