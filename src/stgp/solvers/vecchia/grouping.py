"""Group points into blocks, and choose one conditioning set for each block.

One point in twelve goes to a coarser level, again and again, and the coarsest level comes first.
Each level is cut into compact blocks. A block's nearest earlier points largely repeat each other,
so its set is chosen from more candidates, one at a time, by what each adds to those already chosen.
A rough, nearly noiseless field judges that, whatever the kernel is.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from stgp._runtime import usable_cores
from stgp.solvers.points import Points
from stgp.solvers.vecchia.neighbors import search_before

_THINNING = 12
_CANDIDATES = 3.5  # For each point that is chosen.
_DECAY, _NUGGET = 1.5, 2e-3  # Of that field, in units of the farthest candidate's distance.
_GAP = 0.6  # In a gap, the nearest point is at least this far, relative to the last of the set.
_BATCH = 128  # Blocks


def choose_blocks(coords: np.ndarray, size: int, neighbors: int) -> np.ndarray:
    """Return each block's set and then its own points, (blocks, neighbors + size); -1 is empty."""
    levels, rest = [], np.arange(len(coords))
    while len(rest) > 2 * size:
        cells = _cells(coords, rest, _THINNING)
        places = coords[cells := np.where(cells < 0, cells[:, :1], cells)]
        central = np.square(places - places.mean(axis=1, keepdims=True)).sum(axis=2).argmin(axis=1)
        coarser = cells[np.arange(len(cells)), central]
        levels.append(np.setdiff1d(rest, coarser, assume_unique=True))
        rest = coarser
    blocks = np.vstack([_cells(coords, level, size) for level in (rest, *levels[::-1])])
    order, counts = blocks[blocks >= 0], (blocks >= 0).sum(axis=1)
    centres = np.where(blocks[..., None] < 0, 0, coords[blocks]).sum(axis=1) / counts[:, None]
    pool, targets = (Points(p, np.zeros(len(p))) for p in (coords[order], centres))
    found = search_before(pool, targets, np.cumsum(counts) - counts, int(_CANDIDATES * neighbors))
    candidates = np.where(found < 0, -1, order[found])
    return np.hstack([_choose(coords, centres, blocks, candidates, neighbors), blocks])


def reach_across_gaps(known: np.ndarray, targets: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Choose anew the sets (targets, count) of those targets that lie inside a gap.

    Their nearest points all lie on one short stretch of its edge. So the candidates are the nearest
    at each of several densities.
    """
    count = nearest.shape[1]
    distance = np.linalg.norm(known[nearest] - targets[:, None], axis=2)
    inside = distance.min(axis=1) > _GAP * distance.max(axis=1)
    if len(known) < 8 * count or not inside.any():
        return nearest
    rest, found = np.random.default_rng(0).permutation(len(known)), []
    while len(rest) >= count:
        level, rest = rest[len(rest) // 8 :], rest[: len(rest) // 8]
        ranks = np.arange(1, min(count, len(level)) + 1)
        found.append(level[KDTree(known[level]).query(targets[inside], ranks)[1]])
    alone, sets = np.full((inside.sum(), 1), -1), nearest.copy()
    sets[inside] = _choose(known, targets[inside], alone, np.hstack(found), count)
    return sets


def _choose(
    coords: np.ndarray, centres: np.ndarray, blocks: np.ndarray, candidates: np.ndarray, count: int
) -> np.ndarray:
    def choose(start: int) -> np.ndarray:
        part = slice(start, start + _BATCH)
        return _most_informative(coords, centres[part], blocks[part], candidates[part], count)

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(usable_cores()) as threads:
        return np.vstack(list(threads.map(choose, range(0, len(blocks), _BATCH))))


def _cells(coords: np.ndarray, points: np.ndarray, size: int) -> np.ndarray:
    """Halve the points across their longest side, until each part has `size`: (cells, size)."""
    starts = np.zeros(1, int)
    while (lengths := np.diff(starts, append=len(points))).max() > size:
        places, part = coords[points], np.repeat(np.arange(len(starts)), lengths)
        sides = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)
        along = places[np.arange(len(points)), sides.argmax(axis=1)[part]]
        points = points[np.lexsort((along, part))]
        starts = np.union1d(starts, starts + -(-lengths // size) // 2 * size)
    return np.append(points, np.full(-len(points) % size, -1)).reshape(-1, size)


def _most_informative(
    coords: np.ndarray, centres: np.ndarray, blocks: np.ndarray, candidates: np.ndarray, count: int
) -> np.ndarray:
    """Choose greedily. A candidate's worth is the ratio by which the block shrinks its variance."""
    size, each = blocks.shape[1], np.arange(len(blocks))
    members = np.hstack([blocks, candidates])
    places = np.where(members[..., None] < 0, 0, coords[members] - centres[:, None])
    reach = np.linalg.norm(places, axis=2).max(axis=1)
    axes = np.moveaxis(
        places * (_DECAY / np.where(reach > 0, reach, 1))[:, None, None], 2, 0
    ).copy()

    def covariances(pivot: np.ndarray) -> np.ndarray:
        row = np.exp(-np.sqrt(sum(np.square(axis - axis[each, pivot, None]) for axis in axes)))
        row[each, pivot] += _NUGGET
        return row

    alone, beside = (_Factor(members.shape, rows) for rows in (count, size + count))
    for slot in range(size):  # An empty slot stands at the block's centre.
        beside.add(pivot := np.full(len(blocks), slot), covariances(pivot))
    chosen, available = np.empty((len(blocks), count), int), members >= 0
    available[:, :size] = False
    for step in range(count):
        pivot = np.where(available, alone.variances / beside.variances, 0).argmax(axis=1)
        chosen[:, step] = np.where(available[each, pivot], members[each, pivot], -1)
        available[each, pivot], row = False, covariances(pivot)
        for factor in (alone, beside):
            factor.add(pivot, row * (chosen[:, step, None] >= 0))
    return chosen


class _Factor:
    """A batch of Cholesky factors that grow by a pivot at a time, and the variances they leave."""

    def __init__(self, shape: tuple[int, ...], most: int) -> None:
        self.variances = np.full(shape, 1 + _NUGGET)
        self._rows, self._count = np.empty((shape[0], most, shape[1])), 0

    def add(self, pivot: np.ndarray, covariances: np.ndarray) -> None:
        """Covariances of zero add nothing."""
        each, rows = np.arange(len(pivot)), self._rows[:, : self._count]
        row = covariances - (rows[each, :, pivot][:, None] @ rows)[:, 0]
        row *= ((covariances[:, 0] > 0) / np.sqrt(self.variances[each, pivot]))[:, None]
        self._rows[:, self._count], self._count = row, self._count + 1
        self.variances = np.maximum(self.variances - row**2, _NUGGET / 2)
