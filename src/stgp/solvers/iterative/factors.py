"""Factors made of Vecchia blocks, which act on many columns at once through matrix products.

A block's values are ``weights @ (the values of its set) + lower @ innovations``. Arrays of values
are (strips, slots, columns), and each strip has the spatial covariance of one band of frequencies.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from stgp._runtime import on_cpu
from stgp._threads import Result
from stgp.solvers.iterative.blocks import Blocks
from stgp.solvers.vecchia.chunks import gather, scatter_add
from stgp.solvers.white_noise import standard_normal, subkey

Matrices = Callable[[jax.Array], jax.Array]
"""Maps some slots (size,) to their covariance matrices (bands, size, size)."""


class Conditional(NamedTuple):
    """A block's distribution given its set, in each band."""

    weights: jax.Array  # (bands, size, neighbours)
    lower: jax.Array  # (bands, size, size)

    def draw(self, band: np.ndarray, given: jax.Array, white: jax.Array) -> jax.Array:
        return self.weights[band] @ given + self.lower[band] @ white

    def astype(self, dtype: DTypeLike) -> "Conditional":
        return Conditional(self.weights.astype(dtype), self.lower.astype(dtype))


def _members(blocks: Blocks, block: jax.Array) -> jax.Array:
    own = blocks.known + block * blocks.size + jnp.arange(blocks.size)
    members = jnp.concatenate([gather(jnp.asarray(blocks.sets), block), own])
    return jnp.where(jnp.asarray(blocks.point)[members] < 0, -1, members)


def _factorize(blocks: Blocks, matrices: Matrices, block: jax.Array) -> Conditional:
    members, count = _members(blocks, block), blocks.sets.shape[1]
    present = (members >= 0)[:, None] & (members >= 0)
    matrix = jnp.where(present, matrices(jnp.maximum(members, 0)), jnp.eye(len(members)))
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    weights = lax.linalg.triangular_solve(
        root[:, :count, :count], root[:, count:, :count], lower=True
    )
    return Conditional(weights, root[:, count:, count:])


def _for_blocks(function: Callable[[jax.Array], Result], blocks: Blocks) -> Result:
    return lax.map(function, jnp.arange(len(blocks.sets)), batch_size=None if on_cpu() else 512)


def _of_set(values: jax.Array, members: jax.Array) -> jax.Array:
    return values.at[:, jnp.maximum(members, 0)].get(mode="promise_in_bounds")


def extend(
    blocks: Blocks,
    matrices: Matrices,
    band: np.ndarray,
    known: jax.Array,
    scale: jax.Array,
    key: jax.Array,
) -> jax.Array:
    """Draw all the slots, given the `known` ones. `scale` multiplies the innovations.

    Each block is factorised when it is needed, so memory holds only the values. Those have the
    precision of the `known` ones.
    """
    scale = scale.astype(known.dtype)

    def add_block(block: jax.Array, values: jax.Array) -> jax.Array:
        shape = values.shape[2], len(band), blocks.size  # So no column depends on their number.
        white = scale * jnp.moveaxis(standard_normal(subkey(key, block), shape), 0, 2)
        given = _of_set(values, jnp.asarray(blocks.sets)[block])
        own = _factorize(blocks, matrices, block).astype(known.dtype).draw(band, given, white)
        return lax.dynamic_update_slice_in_dim(values, own, blocks.known + block * blocks.size, 1)

    values = jnp.pad(known, ((0, 0), (0, len(blocks.point) - blocks.known), (0, 0)))
    return lax.fori_loop(0, len(blocks.sets), add_block, values)


class Root(eqx.Module):
    """G, for which ``G @ G.T`` approximates each band's covariance. No slot is known."""

    sets: jax.Array
    conditionals: Conditional  # With a leading axis of blocks.
    square: jax.Array | None  # ``G @ G.T``, if there is only one block.

    def __init__(self, blocks: Blocks, matrices: Matrices, dtype: DTypeLike) -> None:
        self.sets = jnp.maximum(jnp.asarray(blocks.sets), 0)
        self.conditionals = _for_blocks(
            lambda block: _factorize(blocks, matrices, block).astype(dtype), blocks
        )
        lower = self.conditionals.lower[0]
        self.square = lower @ lower.mT if len(self.sets) == 1 else None

    def color(self, band: np.ndarray, white: jax.Array) -> jax.Array:
        """Return ``G @ white``."""
        if len(self.sets) == 1:
            return self.conditionals.lower[0][band] @ white

        def step(values: jax.Array, block: jax.Array) -> tuple[jax.Array, None]:
            conditional, start, own = self._at(block, values)
            own = conditional.draw(band, _of_set(values, self.sets[block]), own)
            return lax.dynamic_update_slice_in_dim(values, own, start, 1), None

        return lax.scan(step, white, jnp.arange(len(self.sets)))[0]

    def correlate(self, band: np.ndarray, values: jax.Array) -> jax.Array:
        """Return ``G @ G.T @ values``."""
        if self.square is not None:
            return self.square[band] @ values

        def pass_back(values: jax.Array, block: jax.Array) -> tuple[jax.Array, jax.Array]:
            (weights, lower), _, own = self._at(block, values)
            passed = values.at[:, self.sets[block]]
            values = passed.add(weights[band].mT @ own, mode="promise_in_bounds")
            return values, lower[band].mT @ own

        white = lax.scan(pass_back, values, jnp.arange(len(self.sets)), reverse=True)[1]
        return self.color(band, white.swapaxes(0, 1).reshape(values.shape))

    def _at(self, block: jax.Array, values: jax.Array) -> tuple[Conditional, jax.Array, jax.Array]:
        size = self.conditionals.lower.shape[-1]
        conditional = Conditional(*(part[block] for part in self.conditionals))
        return conditional, block * size, lax.dynamic_slice_in_dim(values, block * size, size, 1)


class Whitening(eqx.Module):
    """The inverse of a Vecchia approximation to the readings' covariance."""

    members: jax.Array  # (blocks, neighbours + size): readings.
    rows: jax.Array  # (blocks, size, neighbours + size): they turn those into innovations.
    transposed: jax.Array  # Transposing a block takes longer than multiplying by it.
    diagonal: jax.Array
    # Whether it is poor at a constant that all readings share, which a solve then takes first.
    misses_intercept: ClassVar[bool] = True

    def __init__(self, blocks: Blocks, matrices: Matrices, count: int) -> None:
        def whitening(block: jax.Array) -> tuple[jax.Array, jax.Array]:
            weights, lower = (part[0] for part in _factorize(blocks, matrices, block))
            members = _members(blocks, block)
            rows = jnp.hstack([-weights, jnp.eye(blocks.size)]) * (members >= 0)
            rows = lax.linalg.triangular_solve(lower, rows, left_side=True, lower=True)
            return rows, jnp.maximum(jnp.asarray(blocks.point)[members], 0)

        self.rows, self.members = _for_blocks(whitening, blocks)
        self.transposed, squares = self.rows.mT, jnp.sum(self.rows**2, axis=1)
        self.diagonal = scatter_add(jnp.zeros(count), self.members, squares)

    def solve(self, columns: jax.Array) -> jax.Array:
        def add(total: jax.Array, block: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            rows, transposed, members = block
            return scatter_add(total, members, transposed @ (rows @ gather(columns, members))), None

        blocks = self.rows, self.transposed, self.members
        if not on_cpu():
            return add(jnp.zeros_like(columns), blocks)[0]
        return lax.scan(add, jnp.zeros_like(columns), blocks)[0]
