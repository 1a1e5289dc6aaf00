"""Voronoi neighbours in the plane, within each of many groups of points."""

from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

# Around a group of diameter 1. They bound its cells, and let Qhull take points on a line.
_FRAME = np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])
_TOUCHING = 0.05  # A border this short, relative to the nearby spacing, counts as a corner.


def voronoi_edges(points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the pairs (edges, 2) of points of one group whose cells share a border.

    Group g is ``points[starts[g]:starts[g + 1]]``, and has no duplicates. Its graph is connected.
    Cells that meet only at a corner are no neighbours, so a grid's points have four each, even if
    their coordinates were rounded.
    """
    edges, corners, places = [np.zeros((0, 2), int)], [], []
    for start, stop in pairwise(starts):
        if stop - start == 2:
            edges.append(np.array([[start, start + 1]]))
        elif stop - start > 2:
            own = points[start:stop]
            low, high = own.min(axis=0), own.max(axis=0)
            mesh = Delaunay(np.vstack([(own - (low + high) / 2) / np.hypot(*high - low), _FRAME]))
            corners.append(np.where(mesh.simplices < len(own), start + mesh.simplices, -1))
            places.append(mesh.points[mesh.simplices])
            if len(mesh.coplanar):  # Qhull skips a point that lies within rounding of another.
                edges.append(start + mesh.coplanar[:, [0, 2]])
    if corners:
        edges.append(_borders(np.concatenate(corners), np.concatenate(places), len(points)))
    return np.concatenate(edges)


def _borders(corners: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Keep the triangles' sides across which the circumcentres lie apart."""
    first, second = np.roll(places, 1, axis=1) - places, np.roll(places, 2, axis=1) - places
    cross = np.abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])
    sides = np.linalg.norm(first - second, axis=2)  # Each lies opposite its corner.
    reach = sides / 2 * np.sum(first * second, axis=2) / np.maximum(cross, 1e-200)
    spacing = np.broadcast_to(sides.min(axis=1, keepdims=True), sides.shape)
    ends = np.sort([np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)], axis=0)
    real = ends[0] >= 0
    keys, edge = np.unique(
        ends[0, real].astype(np.int64) * size + ends[1, real], return_inverse=True
    )
    nearest = np.full(len(keys), np.inf)
    np.minimum.at(nearest, edge, spacing[real])
    return np.column_stack(
        np.divmod(keys[np.bincount(edge, reach[real]) > _TOUCHING * nearest], size)
    )
