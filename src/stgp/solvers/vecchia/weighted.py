"""Conditioning sets' covariances for a weighted sum of fields, and gradients through them.

An element is ``sum(w[a, j] * w[b, j] * K_j[a, b])``. The fields' kernels K stay stationary, so a
network's table of separations still serves them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.vecchia.cholesky import packed_positions, triangle
from stgp.solvers.vecchia.chunks import apart, gather, scatter_add


class Weighted(NamedTuple):
    """A sum of processes, with a weight for each point."""

    fields: list[Kernel] | jax.Array  # Or their values (separations, fields) on a plan's table.
    weights: jax.Array  # (points, fields)

    @property
    def kernels(self) -> list[Kernel]:
        """The fields, before they are evaluated on a table."""
        assert not isinstance(self.fields, jax.Array)
        return self.fields


def load(table: jax.Array, index: jax.Array) -> jax.Array:
    """Gather rows of a table (entries, fields) for a chunk, as (fields, items, batch)."""
    return apart(lambda rows: jnp.moveaxis(rows, -1, 0), gather(table, index))


def store(totals: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """The transpose of `load`."""
    return scatter_add(totals, index, apart(lambda array: jnp.moveaxis(array, 0, -1), values))


def combine(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Return packed covariances, from the fields' packed values and the slots' weights."""

    def total(values: jax.Array, weights: jax.Array) -> jax.Array:
        first, *rest = (k * _outer(w) for k, w in zip(values, weights, strict=True))
        return sum(rest, first)

    return apart(total, values, weights)


def pull_back(
    values: jax.Array, weights: jax.Array, cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Turn a cotangent on `combine`'s result into those on its arguments."""
    size = weights.shape[1]
    doubled = np.where(np.equal(*triangle(size)), 2.0, 1.0)[:, None]

    def by_weight(products: jax.Array, weights: jax.Array) -> jax.Array:
        columns = enumerate(packed_positions(size))
        first, *rest = (_take(products, at) * weights[:, slot, None] for slot, at in columns)
        return sum(rest, first)

    by_value = apart(lambda c, w: c * _outer(w), cotangent, weights)
    products = apart(lambda c, k: c * doubled * k, cotangent, values)
    return by_value, apart(by_weight, products, weights)


def _outer(weights: jax.Array) -> jax.Array:
    rows, columns = triangle(weights.shape[-2])
    return _take(weights, rows) * _take(weights, columns)


def _take(array: jax.Array, index: np.ndarray) -> jax.Array:
    return array.at[..., index, :].get(mode="promise_in_bounds", wrap_negative_indices=False)
