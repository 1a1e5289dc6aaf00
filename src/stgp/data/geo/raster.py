"""One layer of a raster, which is read a window at a time."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from stgp.data.geo.crs import is_degrees, reprojected
from stgp.data.geo.frames import CurvedFrame, Frame
from stgp.data.geo.steps import Steps


@dataclasses.dataclass(frozen=True)
class Raster:
    """One layer. `read` takes slices of steps, rows and columns, and gives NaN for nodata."""

    name: str | None
    crs: str | None
    shape: tuple[int, int]
    frame: Frame
    steps: Steps | None
    read: Callable[[slice, slice, slice], np.ndarray]
    is_striped: bool = False  # Whether its file keeps whole rows together.

    @property
    def changes(self) -> bool:
        """Whether it has several times."""
        return self.steps is not None and len(self.steps.times) > 1

    def own(self, places: np.ndarray, crs: str | None) -> np.ndarray:
        """Convert places to its CRS, with longitudes on its side of the date line."""
        places = reprojected(places, crs, self.crs)
        if self._longitudes is None:
            return places
        west, east = self._longitudes
        turns = np.floor((places[:, 0] - (west + east) / 2 + 180) / 360)
        return np.column_stack([places[:, 0] - 360 * turns, places[:, 1]])

    @functools.cached_property
    def is_global(self) -> bool:
        """Whether its last column touches its first."""
        if self._longitudes is None:
            return False
        west, east = self._longitudes
        return bool(abs(east - west - 360) < 36 / self.shape[1])

    def window(self, steps: slice, rows: range, columns: range) -> np.ndarray:
        """Read (steps, rows, columns), with NaN beyond the edges."""
        (height, width), count = self.shape, steps.stop - steps.start
        values = np.full((count, len(rows), len(columns)), np.nan)
        top, bottom = max(rows.start, 0), min(rows.stop, height)
        for shift in (-width, 0, width) if self.is_global else (0,):
            left, right = max(columns.start + shift, 0), min(columns.stop + shift, width)
            if left < right and top < bottom:
                down, across = top - rows.start, left - shift - columns.start
                values[:, down : down + bottom - top, across : across + right - left] = self.read(
                    steps, slice(top, bottom), slice(left, right)
                )
        values[np.isinf(values)] = np.nan
        return values

    @functools.cached_property
    def _longitudes(self) -> tuple[float, float] | None:
        if not is_degrees(self.crs) or isinstance(self.frame, CurvedFrame):
            return None
        corners = self.frame.place(np.array([[0.0, 0.0], self.shape[::-1]]))[:, 0]
        return corners.min(), corners.max()
