"""Group points into Vecchia blocks, and choose one conditioning set for each block.

One point in twelve goes to a coarser tier, again and again, and the coarsest tier comes first.
Each tier is cut into compact blocks. A block's nearest earlier points largely repeat each other,
so its set is chosen from more candidates, one at a time, by what each adds to those already chosen.
A rough, nearly noiseless field judges that, whatever the kernel is.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from stgp._runtime import usable_cores
from stgp.solvers.points import Points
from stgp.solvers.vecchia.neighbors import search_before

_THINNING = 12
_CANDIDATES = 3.5  # For each point that is chosen.
_DECAY, _NUGGET = 1.5, 2e-3  # Of that field, in units of the farthest candidate's distance.
_BATCH = 128  # Blocks whose sets are chosen at once.


def choose_blocks(coords: np.ndarray, size: int, neighbors: int) -> np.ndarray:
    """Return each block's set and then its own points, (blocks, neighbors + size); -1 is empty."""
    tiers = thin_out(coords, np.arange(len(coords)), size, _THINNING)
    blocks = np.vstack([compact_cells(coords, tier, size) for tier in tiers])
    order, counts = blocks[blocks >= 0], (blocks >= 0).sum(axis=1)
    centres = np.where(blocks[..., None] < 0, 0, coords[blocks]).sum(axis=1) / counts[:, None]
    pool, targets = (Points(p, np.zeros(len(p))) for p in (coords[order], centres))
    found = search_before(pool, targets, np.cumsum(counts) - counts, int(_CANDIDATES * neighbors))
    candidates = np.where(found < 0, -1, order[found])
    return np.hstack([_choose(coords, centres, blocks, candidates, neighbors), blocks])


def thin_out(coords: np.ndarray, points: np.ndarray, size: int, factor: int) -> list[np.ndarray]:
    """Cut points into tiers, the coarsest first, which has at most two blocks of `size`."""
    tiers = []
    while len(points) > 2 * size:
        cells = compact_cells(coords, points, factor)
        places = coords[cells := np.where(cells < 0, cells[:, :1], cells)]
        central = np.square(places - places.mean(axis=1, keepdims=True)).sum(axis=2).argmin(axis=1)
        coarser = cells[np.arange(len(cells)), central]
        tiers.append(np.setdiff1d(points, coarser, assume_unique=True))
        points = coarser
    return [points, *tiers[::-1]]


def _choose(
    coords: np.ndarray, centres: np.ndarray, blocks: np.ndarray, candidates: np.ndarray, count: int
) -> np.ndarray:
    def choose(start: int) -> np.ndarray:
        part = slice(start, start + _BATCH)
        return _most_informative(coords, centres[part], blocks[part], candidates[part], count)

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(usable_cores()) as threads:
        return np.vstack(list(threads.map(choose, range(0, len(blocks), _BATCH))))


def compact_cells(coords: np.ndarray, points: np.ndarray, size: int) -> np.ndarray:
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
        """Condition on each factor's `pivot`. A row of `covariances` that is zero adds nothing."""
        each, rows = np.arange(len(pivot)), self._rows[:, : self._count]
        row = covariances - (rows[each, :, pivot][:, None] @ rows)[:, 0]
        row *= ((covariances[:, 0] > 0) / np.sqrt(self.variances[each, pivot]))[:, None]
        self._rows[:, self._count], self._count = row, self._count + 1
        self.variances = np.maximum(self.variances - row**2, _NUGGET / 2)
