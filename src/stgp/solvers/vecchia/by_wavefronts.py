"""Sparse triangular products and solves for a GPU, which wants many rows in each step.

A solve takes a window of rows at a time. A wavefront is all of its rows that wait for no other, and
each step solves one. Wavefronts are found on the way, since adaptive sets are not known before.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from stgp.solvers.vecchia.chunks import SparseRows, gather, scatter_add

WINDOW = 4096

# Both have a spare last entry, for empty slots and for the rows that pad a window.
State = tuple[jax.Array, jax.Array]  # Values by point, and whether each point is still unsolved.
Step = Callable[[State, jax.Array, jax.Array, jax.Array], State]


def multiply(matrix: SparseRows, values: jax.Array) -> jax.Array:
    sets, pattern, weights = matrix
    return (gather(weights, pattern) * gather(values, sets)).sum(axis=1)


def multiply_transposed(matrix: SparseRows, innovations: jax.Array) -> jax.Array:
    sets, pattern, weights = matrix
    terms = gather(weights, pattern) * innovations[:, None]
    return scatter_add(jnp.zeros_like(innovations), sets, terms)


def substitute(matrix: SparseRows, innovations: jax.Array) -> jax.Array:
    def solve_front(state: State, own: jax.Array, others: jax.Array, ratios: jax.Array) -> State:
        values, unsolved = state
        is_ready = unsolved[own] & ~unsolved[others].any(axis=1)
        change = jnp.where(is_ready, (ratios * values[others]).sum(axis=1), 0.0)
        return values.at[own].add(-change), unsolved.at[own].set(unsolved[own] & ~is_ready)

    start = jnp.zeros_like(innovations).at[matrix[0][:, -1]].set(innovations / _diagonal(matrix))
    return _sweep(matrix, start, solve_front, reverse=False)


def substitute_transposed(matrix: SparseRows, values: jax.Array) -> jax.Array:
    def solve_front(state: State, own: jax.Array, others: jax.Array, ratios: jax.Array) -> State:
        rest, unsolved = state
        is_awaited = jnp.zeros_like(unsolved).at[others].max(unsolved[own, None])
        is_ready = unsolved[own] & ~is_awaited[own]
        change = jnp.where(is_ready[:, None], ratios * rest[own, None], 0.0)
        return rest.at[others].add(-change), unsolved.at[own].set(unsolved[own] & ~is_ready)

    rest = _sweep(matrix, values, solve_front, reverse=True)
    return gather(rest, matrix[0][:, -1]) / _diagonal(matrix)


def _diagonal(matrix: SparseRows) -> jax.Array:
    return gather(matrix[2][:, -1], matrix[1])


def _sweep(matrix: SparseRows, start: jax.Array, solve_front: Step, *, reverse: bool) -> jax.Array:
    """Solve with the matrix whose rows are divided by their diagonal entries."""
    (sets, pattern, weights), count = matrix, len(start)
    size = min(WINDOW, count)
    padding = -count % size
    # Slots without weight may name any point. Only earlier ones are waited for.
    rank = jnp.zeros(count, "int32").at[sets[:, -1]].set(jnp.arange(count, dtype="int32"))
    sets = (
        jnp.where(rank[sets] < jnp.arange(count)[:, None], sets, count).at[:, -1].set(sets[:, -1])
    )
    sets = jnp.pad(sets, ((0, padding), (0, 0)), constant_values=count)
    windows = (
        sets.reshape(-1, size, sets.shape[1]),
        jnp.pad(pattern, (0, padding)).reshape(-1, size),
    )

    def solve_window(state: State, window: tuple[jax.Array, jax.Array]) -> tuple[State, None]:
        own, others, rows = window[0][:, -1], window[0][:, :-1], gather(weights, window[1])
        ratios = jnp.where(others == count, 0.0, rows[:, :-1] / rows[:, -1:])
        return lax.while_loop(
            lambda state: state[1][own].any(),
            lambda state: solve_front(state, own, others, ratios),
            state,
        ), None

    state = jnp.append(start, 0.0), jnp.arange(count + 1) < count
    return lax.scan(solve_window, state, windows, reverse=reverse)[0][0][:count]
