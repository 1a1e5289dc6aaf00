"""Cholesky factors of many small matrices at once, with the batch on the last axis.

Every operation is elementwise along the batch, so it vectorises. Columns are factorised in
narrow panels. Each panel keeps the inverse of its diagonal matrix block, which turns the
triangular solves into products.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp.solvers.vecchia.chunks import apart, gather

# Narrow panels, fully unrolled, are the fastest up to this size. Beyond it, wide ones are the
# default, since they compile in half the time.
_NARROW, WIDE, _LARGEST_NARROW_SIZE = 3, 7, 32


class Panel(NamedTuple):
    """Consecutive columns of the factor L."""

    columns: jax.Array  # (width, rows from the panel's first on, batch)
    inverse: jax.Array  # (width, width, batch): the inverse of the diagonal block


def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of a lower triangle, in the order in which it is packed."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def packed_positions(size: int) -> np.ndarray:
    """Return where each element (size, size) of a symmetric matrix lies in its packed triangle."""
    rows, columns = triangle(size)
    position = np.empty((size, size), np.int32)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return position


@functools.partial(jax.jit, static_argnames="width")
def factorize(
    packed: jax.Array,
    diagonal: jax.Array,
    rhs: jax.Array | None = None,
    *,
    width: int | None = None,
) -> list[Panel]:
    """Factorise a batch of symmetric matrices as ``L @ L.T``.

    Parameters
    ----------
    packed : (size * (size + 1) / 2, batch)
        The lower triangles, ordered as by `triangle`.
    diagonal : (size, batch)
        Added to the diagonals.
    rhs : (size, batch), optional
        Carried along as one more row, which becomes ``inv(L) @ rhs``: see `carried`.
    width
        Of the panels. Narrow ones run faster, and `WIDE` ones compile faster.
    """
    size = len(diagonal)
    position = packed_positions(size)
    panels: list[Panel] = []
    width = width or (WIDE if size > _LARGEST_NARROW_SIZE else _NARROW)
    for start in range(0, size, width):
        stop = min(start + width, size)
        block = gather(packed, position[start:stop, start:])
        block += np.eye(stop - start, size - start)[:, :, None] * diagonal[start:stop, None]
        if rhs is not None:
            block = jnp.concatenate([block, rhs[start:stop, None]], axis=1)
        for earlier in panels:
            for column in _unstack(earlier.columns[:, -block.shape[1] :]):
                block = lax.sub(block, _outer(lax.slice_in_dim(column, 0, len(block)), column))
        inverse = apart(_invert_factor, block)
        panels.append(Panel(apart(_multiply, inverse, block), inverse))
    return panels


def carried(panels: list[Panel]) -> jax.Array:
    """Return ``inv(L) @ rhs``, (size, batch), for the `rhs` given to `factorize`."""
    return jnp.concatenate([panel.columns[:, -1] for panel in panels])


@jax.jit
def solve(panels: list[Panel], rhs: jax.Array) -> jax.Array:
    """Solve ``L @ x = rhs`` for `rhs` of shape (size, right-hand sides, batch)."""
    parts = []
    for columns, inverse in panels:
        parts.append(
            apart(lambda inverse, rest: _multiply(inverse, rest[: len(inverse)]), inverse, rhs)
        )
        rhs = rhs[len(columns) :] - _multiply_transposed(columns[:, len(columns) :], parts[-1])
    return jnp.concatenate(parts)


@jax.jit
def solve_transposed(panels: list[Panel], rhs: jax.Array) -> jax.Array:
    """Solve ``L.T @ x = rhs`` for `rhs` of shape (size, right-hand sides, batch)."""
    parts: list[jax.Array] = []
    solved: list[jax.Array] = []
    for columns, inverse in reversed(panels):
        stop = len(rhs) - len(solved)
        rest = rhs[stop - len(columns) : stop]
        for row, value in enumerate(solved, start=len(columns)):
            rest = lax.sub(rest, _outer(lax.index_in_dim(columns, row, 1, False), value))
        parts.insert(0, apart(_multiply_transposed, inverse, rest))
        solved = _unstack(parts[0]) + solved
    return jnp.concatenate(parts)


def last_unit(like: jax.Array) -> jax.Array:
    """Return a batch of copies of the last unit vector, (size, batch)."""
    return jnp.zeros_like(like).at[-1].set(1.0)


# These helpers run size**2 times while tracing, so they use lax: jnp's indexing is much slower.
def _unstack(array: jax.Array) -> list[jax.Array]:
    return [lax.index_in_dim(array, index, keepdims=False) for index in range(len(array))]


def _outer(left: jax.Array, right: jax.Array) -> jax.Array:
    shape = (len(left), *right.shape)
    return lax.mul(
        lax.broadcast_in_dim(left, shape, (0, 2)), lax.broadcast_in_dim(right, shape, (1, 2))
    )


def _multiply(matrix: jax.Array, block: jax.Array) -> jax.Array:
    return _multiply_transposed(matrix.swapaxes(0, 1), block)


def _multiply_transposed(matrix: jax.Array, block: jax.Array) -> jax.Array:
    first, *rest = map(_outer, _unstack(matrix), _unstack(block))
    return sum(rest, first)


def _invert_factor(block: jax.Array) -> jax.Array:
    """Return the inverse Cholesky factor of a panel's leading square block."""
    width = len(block)
    square, row = block[:, :width], np.arange(width)[:, None, None]

    def eliminate(
        pivot: int | jax.Array, both: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Eliminate one column of the block, and do the same to the identity."""
        square, inverse = both
        scale = lax.rsqrt(square[pivot, pivot])
        column, done = square[pivot] * scale, inverse[pivot] * scale
        inverse = jnp.where(row > pivot, inverse - _outer(column, done), inverse)
        return square - _outer(column, column), jnp.where(row == pivot, done, inverse)

    both = square, jnp.broadcast_to(jnp.eye(width)[:, :, None], square.shape)
    if width > _NARROW:
        return lax.fori_loop(0, width, eliminate, both)[1]
    for pivot in range(width):
        both = eliminate(pivot, both)
    return both[1]
