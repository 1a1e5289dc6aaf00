"""Coordinates: from a table's columns to Cartesian points."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows

EARTH_RADIUS = 6371.0088  # km, the mean radius

PLANAR_RADIUS = 3400.0
"""How far, in km, the planar projection reaches before it stretches distances by 5%."""


def lonlat_to_km(lonlat: Any, *, dimension: int = 3, center: Any = None) -> np.ndarray:
    """Turn longitudes and latitudes (n, 2), in degrees, into Cartesian coordinates in km.

    With ``dimension=3`` the points lie on the sphere, so distances are chords: 0.1% shorter than
    the great circle at 1,000 km. With ``dimension=2`` they lie in the azimuthal equidistant
    projection about `center` (longitude, latitude; by default, the points' own), which stretches
    distances by at most 0.4% within 1,000 km of it. Use that for kernels that need a plane, and
    keep one `center` for all points.
    """
    lonlat = np.asarray(lonlat, float)
    if lonlat.ndim != 2 or lonlat.shape[1] != 2 or np.any(np.abs(lonlat[:, 1]) > 90):
        raise ValueError("lonlat must have shape (n, 2): longitude, then latitude within +-90.")
    if dimension not in (2, 3):
        raise ValueError(f"dimension must be 2 or 3, not {dimension!r}.")
    points = _unit_vectors(lonlat)
    if dimension == 2:
        lon, lat = _center(lonlat) if center is None else center
        east, north, up = _unit_vectors(np.array([[lon + 90, 0], [lon, lat + 90], [lon, lat]]))
        x, y = points @ east, points @ north
        angle = np.arctan2(np.hypot(x, y), points @ up)
        points = np.column_stack([x, y]) / np.sinc(angle / np.pi)[:, None]
    # Rounding to a millimetre makes 350 and -10 degrees the same station.
    return np.round(EARTH_RADIUS * points, 6)


@dataclasses.dataclass(frozen=True)
class Space:
    """The coordinate columns, and how they become Cartesian points."""

    columns: tuple[str, str]
    lonlat: bool
    center: tuple[float, float] | None = None  # Of the projection, if degrees go to a plane.

    @classmethod
    def learn(cls, table: pd.DataFrame, columns: tuple[str, str], lonlat: bool | None) -> "Space":
        """Decide whether the columns are degrees. Names settle which of them is the latitude."""
        roles = [_role(column) for column in columns]
        lonlat = set(roles) == {"lon", "lat"} if lonlat is None else lonlat
        if lonlat and (roles[0] == "lat" or roles[1] == "lon") and roles[0] != roles[1]:
            columns = (columns[1], columns[0])
        space = cls(columns, lonlat)
        return dataclasses.replace(space, center=_center(space.read(table))) if lonlat else space

    def on_sphere(self) -> "Space":
        return dataclasses.replace(self, center=None)

    def read(self, table: pd.DataFrame) -> np.ndarray:
        """Return the checked coordinates (n, 2), as the table has them."""
        values = np.column_stack([numbers(table[column]) for column in self.columns])
        if self.lonlat:
            remedy = "Check the order of the columns, or pass lonlat=False if they are not degrees."
            for column, axis, limit in zip(self.columns, values.T, (360, 90), strict=True):
                refuse_rows(
                    table[column], np.abs(axis) > limit, f"is beyond {limit} degrees", remedy
                )
        return values

    def moved(self, table: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
        """Return a copy with these coordinates, or the table itself if it has them already."""
        if np.array_equal(places, self.read(table)):
            return table
        return table.assign(**dict(zip(self.columns, places.T, strict=True)))

    def like(self, table: pd.DataFrame, fitted: pd.DataFrame) -> np.ndarray:
        """Like `read`, with longitudes from -180 or from 0, whichever is nearer to the fitted."""
        values = self.read(table)
        if self.lonlat:
            known = fitted[self.columns[0]]
            values[:, 0] -= 360 * np.round((values[:, 0] - (known.min() + known.max()) / 2) / 360)
        return values

    def points(self, table: pd.DataFrame) -> np.ndarray:
        values = self.read(table)
        if not self.lonlat:
            return values
        return lonlat_to_km(values, dimension=3 if self.center is None else 2, center=self.center)

    @property
    def unit(self) -> str:
        return "km" if self.lonlat else f"the units of {' and '.join(self.columns)}"


def _role(column: str) -> str | None:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)}
    if words & {"lon", "long", "lng", "longitude"}:
        return "lon"
    return "lat" if words & {"lat", "latitude"} else None


def _unit_vectors(lonlat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _center(lonlat: np.ndarray) -> tuple[float, float]:
    x, y, z = _unit_vectors(np.unique(lonlat, axis=0)).mean(axis=0)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))
