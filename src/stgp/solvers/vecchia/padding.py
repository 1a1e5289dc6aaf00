"""Pad a network's plan to one of a few shapes, so that tables of like sizes share compiled code.

The padding changes no density. The native core skips it, where JAX would have to work through it.
"""

import dataclasses

import jax
import numpy as np

from stgp.solvers.vecchia.cholesky import packed_positions, triangle
from stgp.solvers.vecchia.plan import EMPTY, Layout, Share, VecchiaPlan

_FEWEST_ROWS, _FEWEST_ENTRIES = 2048, 1024
_STAGGER = 16  # Arrays whose rows were a power of two apart would collide in the cache.
_ROWS_PER_ENTRY = 8  # Of the table of separations, at most.


def padded_rows(count: int) -> int:
    power = _power_of_two(max(count, _FEWEST_ROWS))
    is_less = power > _FEWEST_ROWS and 4 * count <= 3 * power
    return (3 * power // 4 if is_less else power) + _STAGGER


def pad_rows(array: np.ndarray | jax.Array, count: int) -> jax.Array:
    """Repeat the last row, so that whatever is computed from the padding is as valid as that."""
    return jax.device_put(np.asarray(array)[np.minimum(np.arange(count), len(array) - 1)])


def pad_plan(plan: VecchiaPlan, neighbors: int) -> VecchiaPlan:
    """Pad a plan with a table, on one device, to `padded_rows` and sets of so many `neighbors`.

    It then serves for densities of values with as many rows, and for nothing else. Without labels,
    rows that share a pattern must have the same nugget.
    """
    assert plan.table is not None
    (entries, kinds, *_), counts, members, pattern, sets = jax.tree.map(np.asarray, plan.share)
    rows, (_, size, lanes) = padded_rows(len(plan.sets)), kinds.shape
    chunks, slots = rows // lanes, neighbors + 1
    # Empty slots come first, and repeat the row. So their entries are those of the row itself.
    source = np.append(np.full(slots - size, size - 1), np.arange(size))
    kinds = np.where(np.arange(slots)[:, None] < slots - size, EMPTY, kinds[:, source])
    packed = packed_positions(size)[np.ix_(source, source)][triangle(slots)]
    share = Share(
        Layout(_pad(entries[:, packed], (chunks,)), _pad(kinds, (chunks,), EMPTY)),
        _pad(counts, (chunks,)),
        _pad(members[:, source], (chunks,)),
        _pad(pattern, (1, rows), -1),
        _pad(sets[:, source], (1, slots, rows)),
    )
    fewest = max(_FEWEST_ENTRIES, (rows - _STAGGER) // _ROWS_PER_ENTRY)
    count = _power_of_two(max(len(plan.table[1]), fewest))
    table = jax.tree.map(lambda axis: pad_rows(axis, count), plan.table)
    labels = np.zeros(1, np.int32) if plan.leaders is None else plan.leaders
    leaders = pad_rows(labels, rows) if plan.repeats else None
    unused = jax.device_put(np.zeros(0, np.int32))
    return dataclasses.replace(
        plan, sets=unused, pattern=unused, share=share, table=table, leaders=leaders
    )


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _pad(array: np.ndarray, leading: tuple[int, ...], fill: int = 0) -> jax.Array:
    padded = np.full((*leading, *array.shape[len(leading) :]), fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return jax.device_put(padded)
