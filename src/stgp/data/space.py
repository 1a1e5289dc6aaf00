"""Coordinates: from a table's columns to Cartesian points."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.checks import numbers, refuse_rows
from stgp.data.geo.crs import WGS84, is_degrees, name_of, parsed, reprojected
from stgp.data.words import words_of

EARTH_RADIUS = 6371.0088  # km, the mean radius
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180

PLANAR_RADIUS = 3400.0
"""How far, in km, the planar projection reaches before it stretches distances by 5%."""

_BEYOND = 15  # Degrees allowed outside a CRS's area, since a UTM zone often serves a whole country.
_WORDS = {"lon": {"lon", "long", "lng", "longitude"}, "lat": {"lat", "latitude"}}
# These count only if the values can be degrees.
_OTHER_NAMES = {
    "lon": re.compile(
        "longitud|l[äa]e?ngengrad|geo_?l[äa]e?nge|lengtegraad|boylam|долгота|[经經経]度|경도|"
        r"^(x|site|station|stn|stat|sta|geo|dec|grid|cell|wgs84)(lon|long|lng)\b|^(lons|longs)$|"
        "^long?(deg|dd|dec|wgs)"
    ),
    "lat": re.compile(
        "latitud|breitengrad|geo_?breite|breedtegraad|enlem|широта|[纬緯]度|위도|"
        r"^(x|site|station|stn|stat|sta|geo|dec|grid|cell|wgs84)lat\b|^lats$|^lat(deg|dd|dec|wgs)"
    ),
}


def lonlat_to_km(
    lonlat: ArrayLike, *, dimension: int = 3, center: Sequence[float] | np.ndarray | None = None
) -> np.ndarray:
    """Turn longitudes and latitudes into Cartesian coordinates in km.

    The models do this themselves. It is needed only to use the kernels and solvers directly.

    Parameters
    ----------
    lonlat : array_like, shape (n, 2)
        The longitudes and then the latitudes, in degrees.
    dimension : {3, 2}, default 3
        With 3, the points lie on the sphere, so distances are chords. At 1,000 km, a chord is 0.1%
        shorter than the great circle. With 2, the points lie in the azimuthal equidistant
        projection about `center`, which stretches distances by at most about 0.4% within 1,000 km
        of it. Use 2 for kernels that are valid only in a plane, such as `stgp.kernels.Gneiting`.
    center : pair of float, optional
        The longitude and latitude of the projection's centre, for `dimension=2`. By default it is
        the centre of the distinct points. Pass the same one in all calls whose results are to be
        used together.

    Returns
    -------
    numpy.ndarray, shape (n, dimension)
        The coordinates, in km, rounded to a millimetre.

    Raises
    ------
    ValueError
        If `lonlat` has another shape, a latitude is beyond 90°, or `dimension` is not 2 or 3.

    Examples
    --------
    >>> import numpy as np
    >>> import stgp
    >>> south, north = stgp.data.lonlat_to_km([[10, 50], [10, 51]], dimension=2)
    >>> round(float(np.linalg.norm(north - south)))
    111
    """
    lonlat = np.asarray(lonlat, float)
    if lonlat.ndim != 2 or lonlat.shape[1] != 2 or np.any(np.abs(lonlat[:, 1]) > 90):
        raise ValueError("lonlat must have shape (n, 2): longitude, then latitude within +-90.")
    if dimension not in (2, 3):
        raise ValueError(f"dimension must be 2 or 3, not {dimension!r}.")
    points = unit_vectors(lonlat)
    if dimension == 2:
        lon, lat = _center(lonlat) if center is None else center
        east, north, up = unit_vectors(np.array([[lon + 90, 0], [lon, lat + 90], [lon, lat]]))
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
    crs: str | None = None

    @classmethod
    def of(cls, columns: tuple[str, str], lonlat: bool | None, crs: str | None) -> "Space":
        """Decide whether the columns are degrees. Names settle which of them is the latitude."""
        if lonlat is None:
            lonlat = names_degrees(columns) if crs is None else is_degrees(crs)
        return cls(in_order(columns) if lonlat else columns, lonlat, crs=crs)

    @classmethod
    def learn(
        cls,
        table: pd.DataFrame,
        columns: tuple[str, str],
        lonlat: bool | None,
        crs: str | None = None,
    ) -> "Space":
        space = cls.of(columns, lonlat, crs)
        if lonlat is None and names_degrees(columns):
            in_range = _can_be_degrees(table, in_order(columns))
            if crs is not None and in_range and not space.lonlat:
                raise ValueError(
                    f"Columns {columns} hold degrees, but crs= says that they are in "
                    f"{name_of(crs)}. Leave it out, or reproject them with GeoPandas."
                )
            is_plain = all(words_of(name) & _WORDS[str(role_of(name))] for name in columns)
            if crs is None and not (in_range or is_plain):
                return cls(columns, False)
        if not space.lonlat:
            return space
        return dataclasses.replace(space, center=_center(space.read(table)))

    @property
    def system(self) -> str | None:
        """The CRS that was stated, or that degrees imply."""
        return self.crs or (WGS84 if self.lonlat else None)

    def describe_degrees(self, table: pd.DataFrame) -> list[str]:
        """Describe planar coordinates that look like a region's degrees, away from the equator."""
        if self.lonlat or self.crs:
            return []
        values = self.read(table)
        ends = np.sort(np.abs([values.min(axis=0), values.max(axis=0)]), axis=0)
        extents = np.ptp(values, axis=0)
        is_latitude = (ends[0] > np.maximum(15, extents)) & (ends[1] <= 85)
        is_like = (is_latitude & (ends[1] <= 360)[::-1]).any() and (values % 1).any()
        if not (is_like or (names_degrees(self.columns) and ends.max() <= 360)):
            return []
        return [
            f"Columns {self.columns} look like degrees, but are taken to be planar, so distances "
            "east and west would count too much. If they are longitude and latitude, in that "
            "order, fit with lonlat=True. If not, pass lonlat=False."
        ]

    def describe_far(self, table: pd.DataFrame) -> list[str]:
        """Describe projected coordinates that lie far from where their CRS is meant for."""
        if self.crs is None or self.lonlat or (area := parsed(self.crs).area_of_use) is None:
            return []
        lon, lat = reprojected(np.median(self.read(table), axis=0)[None], self.crs, WGS84)[0]
        width = (area.east - area.west) % 360 or 360
        is_between = (lon - area.west + _BEYOND) % 360 <= width + 2 * _BEYOND
        if is_between and area.south - _BEYOND <= lat <= area.north + _BEYOND:
            return []
        return [
            f"Columns {self.columns} lie around longitude {lon:.1f} and latitude {lat:.1f} in "
            f"{name_of(self.crs)}, far from where that is used. Check the CRS and its units, and "
            "that the easting comes first."
        ]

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
        return with_places(table, self.columns, places)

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
        if self.lonlat:
            return "km"
        with contextlib.suppress(ImportError):  # A saved fit opens without pyproj.
            if self.crs and parsed(self.crs).axis_info[0].unit_name == "metre":
                return "m"
        return f"the units of {' and '.join(self.columns)}"


def with_places(table: pd.DataFrame, columns: tuple[str, str], places: np.ndarray) -> pd.DataFrame:
    """Return a copy of the table, with the places (n, 2) in those columns."""
    return table.assign(**dict(zip(columns, places.T, strict=True)))


def role_of(name: str) -> str | None:
    """Return "lon" or "lat" if a column or a variable is named like one."""
    found = [role for role, own in _WORDS.items() if words_of(name) & own]
    found = found or [role for role, own in _OTHER_NAMES.items() if own.search(name.lower())]
    return found[0] if found else None


def names_degrees(columns: tuple[str, str]) -> bool:
    return set(map(role_of, columns)) == {"lon", "lat"}


def in_order(columns: tuple[str, str]) -> tuple[str, str]:
    """Put the longitude first, if the names tell which it is."""
    first, second = map(role_of, columns)
    return columns[::-1] if first != second and (first == "lat" or second == "lon") else columns


def degree_columns(table: pd.DataFrame) -> tuple[str, str] | None:
    """Return a table's longitude and latitude, if it has just one of each."""
    names = [name for name in table if isinstance(name, str)]
    lon, lat = (
        [name for name in names if name.lower() in words]
        or [name for name in names if role_of(name) == role]
        for role, words in _WORDS.items()
    )
    return (lon[0], lat[0]) if len(lon) == len(lat) == 1 else None


def _can_be_degrees(table: pd.DataFrame, columns: tuple[str, str]) -> bool:
    lon, lat = (np.abs(numbers(table[name])).max() for name in columns)
    return bool(lon <= 360 and lat <= 90)


def unit_vectors(lonlat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Undo `unit_vectors`, for points (..., 3) of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the different places (n, 2) in order of first appearance, and each row's."""
    place, found = pd.factorize(values[:, 0] + 1j * values[:, 1])
    return np.column_stack([found.real, found.imag]), place


def _center(lonlat: np.ndarray) -> tuple[float, float]:
    lon, lat = to_degrees(unit_vectors(np.unique(lonlat, axis=0)).mean(axis=0))
    return float(lon), float(lat)
