"""Products and solves with the sparse triangular matrix U that whitens a Vecchia field."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from stgp.solvers.vecchia.chunks import gather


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
        return _multiply(self, values)

    def whiten_transposed(self, innovations: jax.Array) -> jax.Array:
        """Return ``U.T @ innovations``."""
        return _multiply_transposed(self, innovations)

    def color(self, innovations: jax.Array) -> jax.Array:
        """Solve ``U @ values = innovations``, differentiably."""
        return lax.custom_linear_solve(
            lambda values: (self.weights[self.pattern] * values[self.sets]).sum(axis=1),
            innovations,
            lambda _, rhs: _substitute(self, rhs, jnp.zeros_like(rhs)),
            lambda _, rhs: _substitute_transposed(self, rhs),
        )

    def color_transposed(self, values: jax.Array) -> jax.Array:
        """Solve ``U.T @ innovations = values``."""
        return _substitute_transposed(self, values)

    def extend(self, known: jax.Array, innovations: jax.Array) -> jax.Array:
        """Append the rows' values to `known` ones, on which the rows are also conditioned."""
        return _substitute(self, innovations, jnp.concatenate([known, jnp.zeros_like(innovations)]))

    def precision_diagonal(self) -> jax.Array:
        """Return the diagonal of ``U.T @ U``."""
        squared = self._replace(weights=self.weights**2)
        return squared.whiten_transposed(jnp.ones(len(self.sets)))


# The loops below touch a few numbers at a time. XLA turns such a loop into one native function,
# where jaxlib 0.10 would interpret a loop over whole rows, a hundred times more slowly. It does
# that too if more than five slots are unrolled.
_UNROLL = 5


def _get(array: jax.Array, *index: Any) -> jax.Array:
    start = [jnp.asarray(value).astype("uint32") for value in index]
    return lax.dynamic_slice(array, start, (1,) * len(index)).reshape(())


def _set(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice(array, value[None], (index,), allow_negative_indices=False)


def _loop(count: int, body: Any, start: Any, unroll: int = 1) -> Any:
    """Run ``value = body(index, value)`` for each index below `count`."""

    def advance(state: tuple[Any, Any]) -> tuple[Any, Any]:
        index, value = state
        for _ in range(unroll):
            index, value = index + 1, body(index, value)
        return index, value

    whole = count - count % unroll
    value = lax.while_loop(lambda state: state[0] < whole, advance, (jnp.uint32(0), start))[1]
    if whole == count:
        return value
    return _loop(count - whole, lambda index, value: body(whole + index, value), value)


def _row_product(matrix: Triangular, row: Any, slots: int, values: jax.Array) -> jax.Array:
    """Multiply a row's first entries by `values`."""
    pattern = _get(matrix.pattern, row)

    def add(slot: jax.Array, total: jax.Array) -> jax.Array:
        column = _get(matrix.sets, row, slot)
        return total + _get(matrix.weights, pattern, slot) * _get(values, column)

    return _loop(slots, add, jnp.zeros(()), _UNROLL)


@sequential_vmap
def _multiply(matrix: Triangular, values: jax.Array) -> jax.Array:
    def multiply(row: jax.Array, result: jax.Array) -> jax.Array:
        return _set(result, row, _row_product(matrix, row, matrix.sets.shape[1], values))

    return _loop(len(values), multiply, jnp.zeros_like(values))


@sequential_vmap
def _substitute(matrix: Triangular, innovations: jax.Array, values: jax.Array) -> jax.Array:
    last = matrix.sets.shape[1] - 1

    def solve(row: jax.Array, values: jax.Array) -> jax.Array:
        rest = _get(innovations, row) - _row_product(matrix, row, last, values)
        diagonal = _get(matrix.weights, _get(matrix.pattern, row), last)
        return _set(values, _get(matrix.sets, row, last), rest / diagonal)

    return _loop(len(innovations), solve, values)


def _add_row(matrix: Triangular, row: Any, times: jax.Array, slots: int, total: Any) -> jax.Array:
    """Add a multiple of a row's first entries to `total`."""
    pattern = _get(matrix.pattern, row)

    def add(slot: jax.Array, total: jax.Array) -> jax.Array:
        column = _get(matrix.sets, row, slot)
        entry = _get(matrix.weights, pattern, slot)
        return _set(total, column, _get(total, column) + times * entry)

    return _loop(slots, add, total, _UNROLL)


@sequential_vmap
def _multiply_transposed(matrix: Triangular, innovations: jax.Array) -> jax.Array:
    def add(row: jax.Array, total: jax.Array) -> jax.Array:
        return _add_row(matrix, row, _get(innovations, row), matrix.sets.shape[1], total)

    return _loop(len(innovations), add, jnp.zeros_like(innovations))


@sequential_vmap
def _substitute_transposed(matrix: Triangular, values: jax.Array) -> jax.Array:
    last, diagonal = matrix.sets.shape[1] - 1, gather(matrix.weights[:, -1], matrix.pattern)

    def eliminate(step: jax.Array, rest: jax.Array) -> jax.Array:
        row = len(values) - 1 - step
        solved = _get(rest, _get(matrix.sets, row, last)) / _get(diagonal, row)
        return _add_row(matrix, row, -solved, last, rest)

    return gather(_loop(len(values), eliminate, values), matrix.sets[:, -1]) / diagonal
