"""Products of a Vecchia precision with columns that have few entries in each row."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from stgp.solvers.indexed import Indexed
from stgp.solvers.native import library
from stgp.solvers.vecchia.native import products
from stgp.solvers.vecchia.plan import Share


def stack_entries(
    terms: Sequence[Indexed], station: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """Return each row's columns and values (n, terms). Any stations' indicators come last."""
    starts = _starts(terms)
    index = [term.codes + start for term, start in zip(terms, starts, strict=False)]
    values = [term.weight for term in terms]
    if station is not None:
        index, values = [*index, station + starts[-1]], [*values, jnp.ones(len(station))]
    return jnp.column_stack(index), jnp.column_stack(values)


def indexed_products(
    share: Share,
    weights: jax.Array,
    white: jax.Array,
    index: jax.Array,
    values: jax.Array,
    shape: tuple[int, int],
) -> tuple[jax.Array, jax.Array]:
    """Whiten ``shape[1]`` sparse columns. Multiply the first ``shape[0]`` by `white` and all."""
    if library.in_use():
        return products.indexed_products(share, weights, white, index, values, shape)
    pattern, sets, rows = share.pattern[0], share.sets[0], len(white)
    by_slot = jnp.where(pattern >= 0, weights[jnp.maximum(pattern, 0)].T, 0.0)
    columns, entries = (
        jnp.moveaxis(array, 1, 2).reshape(-1, rows)
        for array in (index[sets], values[sets] * by_slot[..., None])
    )

    @jax.checkpoint
    def add(
        totals: tuple[jax.Array, jax.Array], own: tuple[jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (cross, gram), (column, entry) = totals, own
        cross = cross.at[column].add(entry[:, None] * white, mode="drop")
        return (cross, gram.at[column, columns].add(entry * entries, mode="drop")), None

    zeros = jnp.zeros((shape[0], white.shape[1])), jnp.zeros(shape)
    return lax.scan(add, zeros, (columns, entries))[0]


def insert_indexed(
    gram: jax.Array,
    cross: jax.Array,
    own: jax.Array,
    terms: Sequence[Indexed],
    root: jax.Array | None,
) -> jax.Array:
    """Put `indexed_products` into a Gram matrix, between its columns and any stations'."""
    starts, count = _starts(terms), cross.shape[1]

    def colored(matrix: jax.Array) -> jax.Array:
        pieces = zip(terms, itertools.pairwise(starts), strict=True)
        return jnp.vstack([term.color_transposed(matrix[slice(*at)]) for term, at in pieces])

    cross, own = colored(cross), colored(own)
    stations = own[:, starts[-1] :] if root is None else own[:, starts[-1] :] @ root
    return jnp.block(
        [
            [gram[:count, :count], cross.T, gram[:count, count:]],
            [cross, colored(own[:, : starts[-1]].T), stations],
            [gram[count:, :count], stations.T, gram[count:, count:]],
        ]
    )


def _starts(terms: Sequence[Indexed]) -> list[int]:
    return [0, *itertools.accumulate(len(term.root) for term in terms)]
