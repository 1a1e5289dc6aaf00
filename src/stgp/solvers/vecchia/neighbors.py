"""Search for each point's conditioning set.

A k-d tree over space and rescaled time proposes candidates. With a kernel as guide, the most
correlated candidates are kept (section 4.2 of Datta et al., 2016); without one, the nearest.
Sets list their members by position, and -1 fills the front of a set that is short.
"""

import equinox as eqx
import numpy as np
from scipy.spatial import KDTree

from stgp._runtime import usable_cores
from stgp.kernels import Kernel
from stgp.solvers.native import library
from stgp.solvers.points import Points, measure
from stgp.solvers.vecchia.native.nearest import EarlierPoints

_CANDIDATES = 3  # Candidates ranked by correlation, per neighbour kept.
_BATCH = 1 << 21  # Pairs of points held in memory at once.
_KERNEL_BATCH = 1 << 16
_SAMPLE = 30_000


def earlier_neighbors(points: Points, count: int, guide: Kernel | None = None) -> np.ndarray:
    """Find, for points that are already ordered, `count` neighbours among the earlier ones."""
    return search_before(points, points, np.arange(len(points.times)), count, guide)


def search_before(
    pool: Points,
    targets: Points,
    limit: np.ndarray,
    count: int,
    guide: Kernel | None = None,
    *,
    by_distance: bool = False,
) -> np.ndarray:
    """Choose the neighbours of target i from ``pool[:limit[i]]``; `limit` never decreases.

    `by_distance` lists the nearest first, and any -1 last.
    """
    sets = np.full((len(limit), count), -1)
    if count == 0:
        return sets
    if np.ptp(pool.times) == 0 and np.all(targets.times == pool.times[0]):
        guide = None  # In space alone, the nearest are the most correlated.
    speed = _speed(pool, targets, limit, count, guide)
    scaled_pool, scaled_targets = (
        np.column_stack([p.coords, speed * (p.times - pool.times[0])]) for p in (pool, targets)
    )
    wanted = count if guide is None else _CANDIDATES * count
    # Of equally near points, SciPy's choice stands, so that a fit has one plan on any machine.
    nearest = EarlierPoints(scaled_pool) if library.in_use() and not by_distance else None
    start = int(np.searchsorted(limit, 1))
    while start < len(limit):
        # One tree serves a run of targets, for which at least four fifths of it are allowed.
        stop = int(np.searchsorted(limit, max(limit[start] * 5 // 4, 4 * wanted), side="right"))
        tree, size = None, limit[stop - 1]
        for rows in _batches(np.arange(start, stop), wanted):
            found, is_open = np.full((len(rows), wanted), -1), np.ones(len(rows), bool)
            if nearest is not None:
                found, is_open = nearest.query(scaled_targets[rows], limit[rows], wanted)
            if (rest := rows[is_open]).size:
                tree = tree or KDTree(scaled_pool[:size], balanced_tree=False)
                asked = wanted if limit[rows[0]] == size else 9 * wanted // 4
                found[is_open] = _query(tree, scaled_targets[rest], limit[rest], wanted, asked)
            if guide is not None:
                found = _most_correlated(guide, pool, targets.take(rows), found, count)
            sets[rows] = found if by_distance else np.sort(found, axis=1)
        start = stop
    return sets


def _batches(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, min(len(rows), -(-len(rows) * width // _BATCH)))


def _query(
    tree: KDTree, targets: np.ndarray, limit: np.ndarray, count: int, asked: int
) -> np.ndarray:
    """Find the `count` nearest points before `limit`, asking for more until there are enough."""
    result = np.full((len(targets), count), -1)
    pending = np.arange(len(targets))
    while pending.size:
        asked = min(asked, tree.n)
        for rows in _batches(pending, asked):
            found = tree.query(targets[rows], asked, workers=usable_cores())[1]
            found = found.reshape(len(rows), asked)
            found[found >= limit[rows, None]] = -1
            best = np.argsort(found < 0, axis=1, kind="stable")[:, :count]
            result[rows, : best.shape[1]] = np.take_along_axis(found, best, axis=1)
        pending = pending[(result[pending] >= 0).sum(axis=1) < np.minimum(count, limit[pending])]
        asked *= 2
    return result


def _separations(pool: Points, targets: Points, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offsets = pool.coords[found] - targets.coords[:, None]
    distance = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))
    return distance, np.abs(pool.times[found] - targets.times[:, None])


def _most_correlated(
    guide: Kernel, pool: Points, targets: Points, found: np.ndarray, count: int
) -> np.ndarray:
    found = -np.sort(-found, axis=1)  # Ties go to the later point, so equal layouts choose alike.
    covariance = evaluate_kernel(guide, *_separations(pool, targets, found))
    best = np.argsort(np.where(found < 0, np.inf, -covariance), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(found, best, axis=1)


_evaluate = eqx.filter_jit(lambda kernel, distance, lag: kernel(distance, lag))


def evaluate_kernel(kernel: Kernel, distance: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Evaluate a kernel in batches of one shape, so that it compiles once."""
    batches = -(-distance.size // _KERNEL_BATCH)
    padded = (np.resize(values, (batches, _KERNEL_BATCH)) for values in (distance, lag))
    parts = [np.asarray(_evaluate(kernel, *batch)) for batch in zip(*padded, strict=True)]
    return np.concatenate(parts)[: distance.size].reshape(distance.shape)


def speed_of(points: Points, guide: Kernel) -> float:
    """Return the distance that counts like one unit of time, among a point's most correlated."""
    if len(points.times) > _SAMPLE:  # A stretch of time, which keeps their density.
        points = points.take(np.argsort(points.times, kind="stable")[-_SAMPLE:])
    count = len(points.times)
    return _speed(points, points, np.full(count, count), 30, guide) or 1.0


def _speed(
    pool: Points, targets: Points, limit: np.ndarray, count: int, guide: Kernel | None
) -> float:
    """Choose the distance that counts like one unit of time."""
    if np.ptp(pool.times) == 0:
        return 0.0
    scales = measure(pool)
    if guide is None:
        return 2 * scales.spacing / scales.step
    # Search by brute force for a few targets, and see how far their sets reach either way.
    reaches = []
    for row in np.unique(np.linspace(len(limit) // 4, len(limit) - 1, 24).astype(int)):
        if limit[row]:
            target, everything = targets.take([row]), np.arange(limit[row])[None]
            best = _most_correlated(guide, pool, target, everything, count)
            reaches.append([values.max() for values in _separations(pool, target, best)])
    distance, lag = np.median(reaches, axis=0)
    return float(max(distance, scales.spacing / 4) / max(lag, scales.step / 4))
