"""Sparse triangular products and solves as loops over rows, for a CPU without the native core.

The loops touch a few numbers at a time. XLA turns such a loop into one native function, where
jaxlib 0.10 would interpret a loop over whole rows, a hundred times more slowly. It does that too if
more than five slots are unrolled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from stgp.solvers.vecchia.chunks import SparseRows, gather

_UNROLL = 5


def _get(array: jax.Array, *index: int | jax.Array) -> jax.Array:
    start = [jnp.asarray(value).astype("uint32") for value in index]
    return lax.dynamic_slice(array, start, (1,) * len(index)).reshape(())


def _set(array: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice(array, value[None], (index,), allow_negative_indices=False)


def _loop(
    count: int, body: Callable[[jax.Array, jax.Array], jax.Array], start: jax.Array, unroll: int = 1
) -> jax.Array:
    """Run ``value = body(index, value)`` for each index below `count`."""

    def advance(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index, value = state
        for _ in range(unroll):
            index, value = index + 1, body(index, value)
        return index, value

    whole = count - count % unroll
    value = lax.while_loop(lambda state: state[0] < whole, advance, (jnp.uint32(0), start))[1]
    if whole == count:
        return value
    return _loop(count - whole, lambda index, value: body(whole + index, value), value)


def _row_product(matrix: SparseRows, row: jax.Array, slots: int, values: jax.Array) -> jax.Array:
    """Multiply a row's first entries by `values`."""
    sets, patterns, weights = matrix
    pattern = _get(patterns, row)

    def add(slot: jax.Array, total: jax.Array) -> jax.Array:
        column = _get(sets, row, slot)
        return total + _get(weights, pattern, slot) * _get(values, column)

    return _loop(slots, add, jnp.zeros(()), _UNROLL)


@sequential_vmap
def multiply(matrix: SparseRows, values: jax.Array) -> jax.Array:
    size = matrix[0].shape[1]

    def of_row(row: jax.Array, result: jax.Array) -> jax.Array:
        return _set(result, row, _row_product(matrix, row, size, values))

    return _loop(len(values), of_row, jnp.zeros_like(values))


@sequential_vmap
def substitute(matrix: SparseRows, innovations: jax.Array) -> jax.Array:
    sets, patterns, weights = matrix
    last = sets.shape[1] - 1

    def solve(row: jax.Array, values: jax.Array) -> jax.Array:
        rest = _get(innovations, row) - _row_product(matrix, row, last, values)
        diagonal = _get(weights, _get(patterns, row), last)
        return _set(values, _get(sets, row, last), rest / diagonal)

    return _loop(len(innovations), solve, jnp.zeros_like(innovations))


def _add_row(
    matrix: SparseRows, row: jax.Array, times: jax.Array, slots: int, total: jax.Array
) -> jax.Array:
    """Add a multiple of a row's first entries to `total`."""
    sets, patterns, weights = matrix
    pattern = _get(patterns, row)

    def add(slot: jax.Array, total: jax.Array) -> jax.Array:
        column = _get(sets, row, slot)
        entry = _get(weights, pattern, slot)
        return _set(total, column, _get(total, column) + times * entry)

    return _loop(slots, add, total, _UNROLL)


@sequential_vmap
def multiply_transposed(matrix: SparseRows, innovations: jax.Array) -> jax.Array:
    def add(row: jax.Array, total: jax.Array) -> jax.Array:
        return _add_row(matrix, row, _get(innovations, row), matrix[0].shape[1], total)

    return _loop(len(innovations), add, jnp.zeros_like(innovations))


@sequential_vmap
def substitute_transposed(matrix: SparseRows, values: jax.Array) -> jax.Array:
    sets, patterns, weights = matrix
    last, diagonal = sets.shape[1] - 1, gather(weights[:, -1], patterns)

    def eliminate(step: jax.Array, rest: jax.Array) -> jax.Array:
        row = len(values) - 1 - step
        solved = _get(rest, _get(sets, row, last)) / _get(diagonal, row)
        return _add_row(matrix, row, -solved, last, rest)

    return gather(_loop(len(values), eliminate, values), sets[:, -1]) / diagonal
