"""Products and solves with the sparse triangular matrix U that whitens a Vecchia field."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from stgp.solvers.chunks import gather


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
        first, *rest = (
            gather(self.weights[:, slot], self.pattern) * gather(values, self.sets[:, slot])
            for slot in range(self.sets.shape[1])
        )
        return sum(rest, first)

    def whiten_transposed(self, innovations: jax.Array) -> jax.Array:
        """Return ``U.T @ innovations``."""
        return _multiply_transposed(self, innovations)

    def color(self, innovations: jax.Array) -> jax.Array:
        """Solve ``U @ values = innovations``, differentiably."""
        return lax.custom_linear_solve(
            self.whiten,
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


@sequential_vmap
def _substitute(matrix: Triangular, innovations: jax.Array, values: jax.Array) -> jax.Array:
    sets, patterns, weights = matrix
    last = sets.shape[1] - 1

    def solve_row(row: jax.Array, values: jax.Array) -> jax.Array:
        pattern = _get(patterns, row)

        def subtract(slot: jax.Array, rest: jax.Array) -> jax.Array:
            return rest - _get(weights, pattern, slot) * _get(values, _get(sets, row, slot))

        rest = _loop(last, subtract, _get(innovations, row), _UNROLL)
        return _set(values, _get(sets, row, last), rest / _get(weights, pattern, last))

    return _loop(len(sets), solve_row, values)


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
