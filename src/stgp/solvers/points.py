"""Places and times as NumPy arrays, and the scales that they span."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stgp._runtime import require_float64


class Points(NamedTuple):
    """Cartesian coordinates (n, dimension) and times (n,); spatial data have time zero."""

    coords: np.ndarray
    times: np.ndarray

    def take(self, rows: np.ndarray | jax.Array | slice | list[int]) -> "Points":
        return Points(self.coords[rows], self.times[rows])

    def join(self, other: "Points") -> "Points":
        return Points(np.vstack([self.coords, other.coords]), np.append(self.times, other.times))


def as_points(coords: ArrayLike, times: ArrayLike | None = None) -> Points:
    """Check and convert a caller's coordinates and times."""
    require_float64()
    coords = np.asarray(coords, float)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or coords.size == 0:
        raise ValueError(f"coords must have shape (n, dimension), not {coords.shape}.")
    if times is not None and np.asarray(times).dtype.kind not in "iuf":
        raise ValueError("times must be numbers. Convert dates to days since some origin.")
    times = np.zeros(len(coords)) if times is None else np.asarray(times, float)
    if times.shape != (len(coords),):
        raise ValueError(f"times must have shape ({len(coords)},), not {times.shape}.")
    bad = np.flatnonzero(~(np.isfinite(coords).all(axis=1) & np.isfinite(times)))
    if bad.size:
        raise ValueError(f"coords or times are not finite in rows {bad[:8].tolist()}. Drop them.")
    return Points(coords, times)


def as_covariates(covariates: ArrayLike | None, size: int) -> np.ndarray | None:
    """Check and convert a caller's covariates (size, q), if there are any."""
    if covariates is None:
        return None
    values = np.asarray(covariates, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != size:
        raise ValueError(f"covariates must have shape ({size}, q), not {values.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
        raise ValueError(f"covariates are not finite in rows {bad[:8].tolist()}. Drop them.")
    return values


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find equal rows: return the first of each kind, and each row's position among those."""
    changes = np.ones(len(array), bool)  # A series repeats its place, which need not be sorted.
    changes[1:] = (array[1:] != array[:-1]).any(axis=1)
    array = np.ascontiguousarray(array[changes] + 0)  # Adding zero turns -0.0 into 0.0.
    as_bytes = array.view(np.dtype((np.void, array.itemsize * array.shape[1]))).ravel()
    _, first, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
    by_appearance = np.argsort(first)
    kind = np.argsort(by_appearance)[kind]
    return np.flatnonzero(changes)[first[by_appearance]], kind[np.cumsum(changes) - 1]


def ranks_in_groups(group: np.ndarray, *by: np.ndarray) -> np.ndarray:
    """Number each group's rows from 0: in their own order, or else sorted `by` these."""
    order, rank = np.lexsort((*by, group)), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def distinct_sites(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct places, sorted, and each row's position among them.

    Throughout the solvers, `sites` names an array of distinct places, and `site` such positions.
    """
    first, site = distinct_rows(coords)
    order = np.lexsort(coords[first].T[::-1])
    return coords[first[order]], np.argsort(order)[site]


class Scales(NamedTuple):
    """Typical small and large separations of a set of points; 1 where there is no spread."""

    spacing: float
    extent: float
    step: float
    duration: float
    repeated: bool  # Whether most readings come from places that were visited at several times.


def measure(points: Points) -> Scales:
    """Measure how far apart points are, in space and in time."""
    points = points.take(distinct_rows(np.column_stack(points))[0])  # Co-located monitors.
    sites, site = distinct_sites(points.coords)
    spacing = extent = 1.0
    if len(sites) > 1:
        # The diagonal of a square with the same spread; unlike a box, it survives rotation.
        extent = float(np.sqrt(12 * sites.var(axis=0).sum()))
        spacing = float(np.median(KDTree(sites).query(sites, [2])[0]))
    duration = float(np.ptp(points.times)) or 1.0
    order = np.lexsort((points.times, site))
    gaps = np.diff(points.times[order])[np.diff(site[order]) == 0]
    repeated = len(gaps) >= len(site) / 2
    if repeated:
        step = float(np.median(gaps))
    else:  # Think of the points as a cubic lattice in space and time.
        visits = max(len(np.unique(points.times)) - 1, 1)
        step = duration / min(visits, len(site) ** (1 / 3))
        spacing = (
            max(spacing, extent * np.sqrt(duration / step / len(site))) if visits > 1 else spacing
        )
    return Scales(spacing, extent, step, duration, repeated)
