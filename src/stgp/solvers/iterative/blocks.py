"""Order points from coarse to fine, in compact Vecchia blocks with one conditioning set each."""

import math

import equinox as eqx
import numpy as np

from stgp.solvers.points import Points
from stgp.solvers.vecchia.grouping import compact_cells, thin_out
from stgp.solvers.vecchia.neighbors import search_before

_SIZE, _THINNING = 32, 8
# Shrinks distances in time, since a place's other times say more than their correlation suggests.
_OWN_PAST = 0.35
_SINGLE = 200  # So few points are one block, which is exact.
_NEAREST, _COARSER = 20, 8  # Candidates for each point: of all earlier ones, and of coarser tiers.
_LEAST = 10  # A new point among denser known ones has to get so many of its nearest in its set.
_BATCH = 2048  # Blocks whose sets are chosen at once.


class Blocks(eqx.Module):
    """Points in slots: any known points first, and then `size` slots for each block."""

    sets: np.ndarray  # (blocks, neighbours): slots, or -1.
    point: np.ndarray  # Of each slot, or -1.
    points: Points  # Likewise. If their times are all the same, there are none.
    size: int = eqx.field(static=True)

    @property
    def known(self) -> int:
        return len(self.point) - self.size * len(self.sets)

    def slots(self) -> np.ndarray:
        """Return each point's slot."""
        return np.argsort(self.point)[np.sum(self.point < 0) :]


def plan_blocks(points: Points, speed: float, neighbors: int, known: int = 0) -> Blocks:
    """Plan all but the first `known` points. A unit of time counts as the distance `speed`."""
    count = len(points.times)
    if count <= _SINGLE or count == known:
        return Blocks(
            np.arange(known)[None],
            np.arange(count),
            _in_slots(points, np.arange(count)),
            count - known,
        )
    places = points.coords
    if np.ptp(points.times):
        places = np.column_stack([places, _OWN_PAST * speed * (points.times - points.times[0])])
    order, own, sets = np.arange(known), [], []
    for tier in thin_out(places, np.arange(known, count), _SIZE, _THINNING):
        for size in (_SIZE, _SIZE // 2, _SIZE // 4):
            cells = compact_cells(places, tier, size)
            found, served = _choose_sets(places, order, cells, neighbors)
            if not known or served >= _LEAST:
                break
        own.append(np.pad(cells, ((0, 0), (0, _SIZE - size)), constant_values=-1))
        sets.append(found)
        order = np.append(order, cells[cells >= 0])
    # The chunks of a large prediction then have few distinct shapes to compile.
    spare = ((0, rounded_up(total := sum(map(len, own))) - total if known else 0), (0, 0))
    blocks, chosen = (np.pad(np.vstack(parts), spare, constant_values=-1) for parts in (own, sets))
    point = np.append(np.arange(known), blocks)
    slot = np.append(np.argsort(point)[np.sum(point < 0) :], -1)
    return Blocks(slot[chosen].astype(np.int32), point, _in_slots(points, point), _SIZE)


def _in_slots(points: Points, point: np.ndarray) -> Points:
    return Points(points.coords[point], points.times[point if np.ptp(points.times) else point[:0]])


def rounded_up(count: int) -> int:
    """Round up to a number with three significant bits."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return unit * math.ceil(count / unit)


def padded(array: np.ndarray) -> np.ndarray:
    """Repeat the last row, up to a rounded length."""
    return array[np.minimum(np.arange(rounded_up(len(array))), len(array) - 1)]


def _choose_sets(
    places: np.ndarray, coarser: np.ndarray, cells: np.ndarray, neighbors: int
) -> tuple[np.ndarray, float]:
    """Fill each block's set with its points' nearest candidates, then their second, and so on.

    Also return how many such rounds the sets have room for, in nine blocks out of ten.
    """
    present, members = cells >= 0, cells[cells >= 0]
    order, counts = np.append(coarser, members), present.sum(axis=1)
    pool, targets = (Points(places[rows], np.zeros(len(rows))) for rows in (order, members))
    before = len(coarser) + np.repeat(np.cumsum(counts) - counts, counts)
    # Finished blocks lie on one side. Without the coarser points, they would fill a set.
    searches = (before, _NEAREST), (np.full(len(members), len(coarser)), _COARSER)
    found = np.full((*cells.shape, _NEAREST + _COARSER), -1, np.int32)
    found[present] = np.hstack(
        [search_before(pool, targets, *search, by_distance=True) for search in searches]
    )
    turn = np.append(np.arange(_NEAREST), 1.5 * np.arange(_COARSER) + 0.5)
    sequence = np.argsort(turn)
    turn = np.repeat(turn[sequence], cells.shape[1])
    sets, served = np.full((len(cells), neighbors), -1), np.full(len(cells), float(_NEAREST))
    for start in range(0, len(cells), _BATCH):
        part = slice(start, start + _BATCH)
        picks = found[part][..., sequence].swapaxes(1, 2).reshape(-1, len(turn))
        rank = np.cumsum(fresh := _first_occurrences(picks), axis=1) - 1
        block, column = np.nonzero(fresh & (rank < neighbors))
        sets[start + block, rank[block, column]] = order[picks[block, column]]
        full = rank[:, -1] >= neighbors
        served[part][full] = turn[np.argmax(rank[full] >= neighbors, axis=1)]
    return sets, float(np.quantile(served, 0.1))


def _first_occurrences(rows: np.ndarray) -> np.ndarray:
    by_value = np.argsort(rows, axis=1, kind="stable")
    rises = np.diff(np.take_along_axis(rows, by_value, axis=1), axis=1, prepend=-1) > 0
    first = np.empty(rows.shape, bool)
    np.put_along_axis(first, by_value, rises, axis=1)
    return first
