"""Conditioning sets for a network that reach back over several times.

The most correlated readings nearly all share a point's own time. They say little of a second field
that is weak but persistent. That needs a station's past, and its neighbours' at those same times.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from stgp._runtime import usable_cores
from stgp.solvers.points import Points
from stgp.solvers.vecchia.neighbors import earlier_neighbors

_RANKS_PER_STEP = 1.75  # Of 25 neighbours, 9, 7, 5, 3 and 1 then lie 0 to 4 times back.


def layered_neighbors(points: Points, count: int) -> np.ndarray:
    """Give ordered points the nearest earlier ones at their own time, and fewer at each before it.

    Where a time has too few, the others make up for it.
    """
    moment = np.unique(points.times, return_inverse=True)[1]
    apart = 2 * np.ptp(points.coords, axis=0).sum() + 1  # Other times lie beyond any place.
    placed = points.coords - points.coords.min(axis=0)
    placed[:, 0] += apart * moment
    width = min(count, math.ceil(math.sqrt(2 * _RANKS_PER_STEP * count)) + 3)
    width = count if count >= len(moment) - 1 else width  # Whole sets make the process exact.
    sets, scores = np.full((len(moment), count), -1), np.full((len(moment), count), np.inf)
    tree, rows = KDTree(placed, balanced_tree=False), np.arange(len(moment))
    for lag in range(count + 1):
        ranks = np.arange(width) + _RANKS_PER_STEP * lag
        rows = rows[(scores[rows, -1] > ranks[0]) & (moment[rows] >= lag)]
        if not (rows.size and count):
            break
        if lag:
            ranks = ranks[ranks < scores[rows, -1].max()]
            targets = placed[rows] - apart * lag * np.eye(placed.shape[1])[0]
            nearest = np.arange(1, len(ranks) + 1)
            found = tree.query(targets, nearest, workers=usable_cores())[1]
            found[found == tree.n] = -1
        else:
            found = earlier_neighbors(Points(placed, np.zeros(len(moment))), width)
            gaps = np.linalg.norm(placed[found] - placed[:, None], axis=2)
            order = np.argsort(np.where(found < 0, np.inf, gaps), axis=1, kind="stable")
            found = np.take_along_axis(found, order, axis=1)
        found[moment[found] != moment[rows, None] - lag] = -1
        both = np.hstack([scores[rows], np.where(found < 0, np.inf, ranks)])
        best = np.argsort(both, axis=1, kind="stable")[:, :count]
        sets[rows] = np.take_along_axis(np.hstack([sets[rows], found]), best, axis=1)
        scores[rows] = np.take_along_axis(both, best, axis=1)
    return np.sort(sets, axis=1)
