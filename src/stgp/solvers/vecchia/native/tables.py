"""Tabulate the distinct separations within conditioning sets, so that each is evaluated once."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from stgp._runtime import usable_cores
from stgp.solvers.native import library
from stgp.solvers.points import Points
from stgp.solvers.vecchia.patterns import PairTable, tick

PARTS = 8
"""The parts of a slab. Each has a table of its own, so that threads share no sum."""

PART_ENTRIES = 80_000
"""About so many keep a part's table in a core's cache."""

_PAIRS = 75  # Roughly the distinct pairs for each point, with the usual sets or blocks.
_MAX_ENTRIES = 1 << 18  # Of a table for all the sets.
_MAX_ELEMENTS = 2e8  # Each takes up to 16 bytes of tables.
_MAX_DISTANCES = 2e7  # Beyond these, their memory counts for more than the time that they save.


class Slabs(NamedTuple):
    """Separations that repeat only among nearby sets, tabulated part by part."""

    offsets: tuple[jax.Array, ...]  # By axis, (slabs, parts, entries).
    distance: jax.Array | None  # Spares an isotropic kernel the square roots.
    lag: jax.Array | None
    entries: jax.Array  # (chunks, packed triangle, lanes), in the table of each one's part.


def tabulate_whole(points: Points, members: np.ndarray) -> PairTable | None:
    """Make one table for chunks of sets (chunks, slots, lanes), if that saves most of the work."""
    entries = _empty_entries(members)
    found = _Tabulator(points)(members, entries, min(_MAX_ENTRIES, entries.size // 2))
    return None if found is None else PairTable(found[:, :-1].T, found[:, -1], entries)


def tabulate_slabs(points: Points, members: np.ndarray) -> Slabs | None:
    """Make a table for each run of chunks, which pays if sets that follow each other are close."""
    if (entries := _empty_entries(members)).size > _MAX_ELEMENTS:
        return None
    expected = min(entries.size, _PAIRS * len(points.times))
    slabs, tabulate = math.ceil(expected / (PARTS * PART_ENTRIES)), _Tabulator(points)
    each = -(-len(members) // (slabs * PARTS))

    def of_part(part: int) -> np.ndarray | None:
        chunks = slice(part * each, (part + 1) * each)
        return tabulate(members[chunks], entries[chunks], entries[chunks].size)

    with ThreadPoolExecutor(usable_cores()) as threads:
        tables = [t for t in threads.map(of_part, range(slabs * PARTS)) if t is not None]
    if len(tables) < slabs * PARTS:
        return None
    axes = np.zeros((tables[0].shape[1], len(tables), max(map(len, tables))))
    for part, table in enumerate(tables):
        axes[:, part, : len(table)] = table.T
    *offsets, lag = axes.reshape(len(axes), slabs, PARTS, -1)
    distance = np.sqrt(sum(axis**2 for axis in offsets)) if lag.size <= _MAX_DISTANCES else None
    arrays = tuple(offsets), distance, lag if np.ptp(points.times) else None, entries
    return Slabs(*jax.device_put(arrays))


def _empty_entries(members: np.ndarray) -> np.ndarray:
    chunks, size, lanes = members.shape
    return np.empty((chunks, size * (size + 1) // 2, lanes), np.int32)


class _Tabulator:
    def __init__(self, points: Points) -> None:
        self._points = np.ascontiguousarray(np.column_stack(points), float)
        ticks = [tick(points.coords)] * points.coords.shape[1] + [tick(points.times)]
        self._per_tick = 1 / np.array(ticks)

    def __call__(self, members: np.ndarray, entries: np.ndarray, limit: int) -> np.ndarray | None:
        """Fill in `entries`, and return the separations (count, axes), if at most `limit`."""
        members, found = (
            np.ascontiguousarray(members, np.int32),
            np.empty((limit, len(self._per_tick))),
        )
        given = self._points, *self._points.shape, self._per_tick, members, *members.shape, limit
        count = library.call_on_host("tabulate", *given, entries, found)
        return None if count < 0 else found[:count].copy()
