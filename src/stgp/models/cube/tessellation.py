"""Divide space into regions and time into intervals."""

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stgp.data.checks import describe_rows, refuse_rows, require_columns
from stgp.data.encoder import Encoder
from stgp.data.times import wall_clock
from stgp.engine.checks import check_planar
from stgp.solvers.gmrf.structure import Structure, adjacency_matrix, car_structure
from stgp.solvers.gmrf.voronoi import voronoi_edges
from stgp.solvers.points import distinct_rows

Regions = tuple[int, ...] | list[list[float]]
"""A grid's two sizes, or the regions' centres."""

MAX_REGIONS = 2500
MAX_CUBES = 2_000_000

_ROUNDING = 1e-9  # Of a cell's width. A point this close to a border counts as on it.


def check_regions(regions: ArrayLike | pd.DataFrame, coords: tuple[str, ...]) -> Regions:
    if isinstance(regions, pd.DataFrame):
        if not coords:
            raise ValueError("A table of regions needs coords=, which name its columns.")
        require_columns(regions, coords)
        regions = regions[list(coords)]
    array = np.asarray(regions, object)
    checked: Regions
    if array.shape == (2,) and all(isinstance(n, numbers.Integral) and int(n) > 0 for n in array):
        count, checked = array.prod(), tuple(int(n) for n in array)
    elif array.shape[1:] == (2,) and all(isinstance(x, numbers.Real) for x in array.flat):
        centres = array.astype(float)
        first, kind = distinct_rows(centres)
        bad = ~np.isfinite(centres).all(axis=1) | (first[kind] != np.arange(len(kind)))
        if bad.any():
            rows = describe_rows(pd.RangeIndex(len(bad)), bad)
            raise ValueError(f"regions has a missing or repeated centre in {rows}. Remove those.")
        count, checked = len(centres), centres.tolist()
    else:
        raise ValueError(
            "regions must be two positive whole numbers, like (10, 10), or centres of shape "
            f"(regions, 2), not {regions!r}."
        )
    if not 1 <= count <= MAX_REGIONS:
        raise ValueError(f"There must be 1 to {MAX_REGIONS:,} regions, not {count:,}.")
    return checked


class Tessellation:
    """The cubes of a training table. Cube ``interval * regions + region`` is one of them.

    A place outside the grid belongs to the nearest region. With dates, intervals start at the
    first day's midnight, and follow the wall clock.
    """

    def __init__(
        self, encoder: Encoder, coords: tuple[str, str], regions: Regions, interval: float
    ) -> None:
        self._encoder, self._interval, self._shape = encoder, interval, None
        points = encoder.training_rows().coords
        check_planar(encoder)
        if isinstance(regions, tuple):
            self._low, extent = points.min(axis=0), np.ptp(points, axis=0)
            sizes = regions if encoder.space.columns == coords else regions[::-1]
            self._shape = np.where(extent > _ROUNDING * extent.max(), sizes, 1)
            self._width = np.where(extent > 0, extent, 1.0) / self._shape
            self._cells = np.indices(tuple(self._shape), float).reshape(2, -1).T
            self.centres = self._low + self._width * (self._cells + 0.5)
        else:
            table = pd.DataFrame(regions, columns=list(coords))
            self._cells = self.centres = encoder.space.points(table)
        self.regions = len(self.centres)
        self.intervals = int(self.interval_of(encoder.table).max()) + 1
        if self.regions * self.intervals > MAX_CUBES:
            times = wall_clock(encoder.table[getattr(encoder.clock, "column", "")])
            raise ValueError(
                f"Column {times.name!r} runs from {times.min()} (row {times.idxmin()}) to "
                f"{times.max()} (row {times.idxmax()}), which makes {self.intervals:,} intervals "
                f"in each region, and more than {MAX_CUBES:,} cubes. Check those rows, or use a "
                "longer interval or fewer regions."
            )

    def structure(self) -> Structure:
        """Return the structure of the regions' CAR."""
        edges = voronoi_edges(self._cells, np.array([0, self.regions]))
        return car_structure(adjacency_matrix(edges, self.regions))

    def region_of(self, points: np.ndarray) -> np.ndarray:
        if self._shape is not None:
            cells = np.floor((points - self._low) / self._width + _ROUNDING)
            return np.clip(cells, 0, self._shape - 1).astype(int) @ [self._shape[1], 1]
        distances, nearest = KDTree(self.centres).query(points, [1, 2, 3, 4])
        tied = distances <= distances[:, :1] * (1 + _ROUNDING)
        return np.where(tied, nearest, self.regions).min(axis=1)

    def interval_of(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's interval. Those outside the training period go on counting."""
        clock = self._encoder.clock
        if clock is None:
            return np.zeros(len(table), int)
        steps = np.floor(clock.wall_days(table) / self._interval + _ROUNDING)
        far = np.abs(steps) > 1e12
        refuse_rows(table[clock.column], far, "is too many intervals away", "Check its units.")
        return steps.astype(int)

    def interval_starts(self) -> np.ndarray:
        steps, clock = self._interval * np.arange(self.intervals), self._encoder.clock
        if clock is None or not isinstance(clock.origin, pd.Timestamp):
            return steps + (0.0 if clock is None else clock.origin)
        return (clock.midnight + pd.to_timedelta(steps, "D").round("ms")).to_numpy()
