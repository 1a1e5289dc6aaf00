"""The order in which a Vecchia approximation conditions points on each other."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from stgp.solvers.points import Points, distinct_sites


def maxmin_order(sites: np.ndarray) -> np.ndarray:
    """Order distinct places so that each is the farthest from all those before it.

    The first is the most central. The k-th place can only bring about n / k others closer to the
    ordered set, and a k-d tree finds them, which makes n log n updates in all.
    """
    tree = KDTree(sites)
    first = int(np.argmin(((sites - sites.mean(axis=0)) ** 2).sum(axis=1)))
    gap = ((sites - sites[first]) ** 2).sum(axis=1)  # Squared distance to the ordered set.
    heap = [(-value, site) for site, value in enumerate(gap.tolist()) if site != first]
    heapq.heapify(heap)
    order = [first]
    while heap:
        key, site = heap[0]
        current = gap.item(site)
        if current < -key:
            heapq.heapreplace(heap, (-current, site))
            continue
        heapq.heappop(heap)
        order.append(site)
        near = np.array(tree.query_ball_point(sites[site], current**0.5), dtype=np.intp)
        offsets = sites.take(near, axis=0) - sites[site]
        gap[near] = np.minimum(gap.take(near), np.einsum("ij,ij->i", offsets, offsets))
    return np.array(order)


def order_points(points: Points) -> np.ndarray:
    """Order points by time, and simultaneous ones by the max-min order of their places."""
    if len(np.unique(points.times)) == len(points.times):
        return np.argsort(points.times)
    sites, site = distinct_sites(points.coords)
    rank = np.argsort(maxmin_order(sites))
    return np.lexsort((rank[site], points.times))
