"""The simple neighbour sets (4.1) of Datta et al. (2016), which depend on no parameter."""

import math

import numpy as np
from scipy.spatial import KDTree

from stgp.solvers.points import Points
from stgp.solvers.vecchia.neighbors import earlier_neighbors


def simple_neighbors(points: Points, count: int) -> np.ndarray:
    """Give ordered points the nearest ``sqrt(count)`` at each of the last ``sqrt(count)`` times.

    Their own time is one of those. Where a station has no point, the next nearest stands in.
    """
    side = math.isqrt(count)
    _, starts = np.unique(points.times, return_index=True)
    stops = [*starts[1:], len(points.times)]
    sets = np.full((len(points.times), side, side), -1)
    recent: list[tuple[int, KDTree]] = []
    for start, stop in zip(starts, stops, strict=True):
        now = points.take(slice(start, stop))
        found = earlier_neighbors(now, side)
        sets[start:stop, 0] = np.where(found < 0, -1, start + found)
        for lag, (first, tree) in enumerate(recent, start=1):
            found = tree.query(now.coords, np.arange(1, side + 1))[1]
            sets[start:stop, lag] = np.where(found < tree.n, first + found, -1)
        recent = [(start, KDTree(now.coords)), *recent][: side - 1]
    sets = np.sort(sets.reshape(len(sets), -1), axis=1)
    return sets[:, -max(1, (sets >= 0).sum(axis=1).max()) :]
