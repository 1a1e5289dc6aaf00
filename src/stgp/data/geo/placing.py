"""Find where a table's rows lie, and give them the coordinates that a model works in."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stgp._warnings import warn
from stgp.data.checks import as_table, describe_rows, require_columns
from stgp.data.geo.crs import WGS84, crs_text, is_degrees, name_of, reprojected
from stgp.data.geo.geometry import crs_of, geometry_of, point_places
from stgp.data.space import Space, degree_columns, in_order, names_degrees, with_places

if TYPE_CHECKING:
    from geopandas import GeoSeries

Pair = tuple[str, str]

_DEGREES = (("lon", "lat"), ("longitude", "latitude"), ("point_lon", "point_lat"))
_PLANAR = (("x", "y"), ("easting", "northing"), ("point_x", "point_y"))
# In degrees, and otherwise: how far columns may be from a geometry, and a reprojection may stray.
_ROUNDING, _ROUND_TRIP = {True: 0.01, False: 100.0}, {True: 5e-7, False: 0.05}


def check_coords(coords: Sequence[str]) -> Pair:
    names = [coords] if isinstance(coords, str) else list(coords)
    if len(names) != 2 or not all(isinstance(n, str) for n in names) or names[0] == names[1]:
        raise ValueError(f"coords must name two columns, like ('lon', 'lat'), not {coords!r}.")
    return names[0], names[1]


def with_coordinates(
    data: pd.DataFrame, coords: Pair | None, crs: str | None, lonlat: bool | None = None
) -> tuple[pd.DataFrame, Pair, str | None]:
    """Return a plain table that has coordinates' columns, their names, and their CRS if known.

    If `coords` are in the table, they are used. They take the CRS of a geometry that equals them.
    """
    geometry, table = geometry_of(data), as_table(data)
    if geometry is None:
        if coords is None:
            require_columns(table, [])
            like = degree_columns(table) or ("lon", "lat")
            raise ValueError(
                f"The table has no geometry, so name its coordinates, like coords={like}."
            )
        return table, coords, crs
    if coords is not None and table.columns.isin(coords).any():
        require_columns(table, coords)
        if crs is not None:
            return in_space(data, Space.of(coords, lonlat, crs))[0], coords, crs
        return table, coords, _shared_crs(table, coords, lonlat, geometry)
    own = crs_of(geometry)
    if crs is None:
        wants_degrees = lonlat or (lonlat is None and coords and names_degrees(coords))
        crs = WGS84 if wants_degrees and own and not is_degrees(own) else own
        crs = None if lonlat is False and is_degrees(crs) else crs
    places = _converted(geometry, point_places(geometry), own, crs)
    in_degrees = bool(lonlat) or is_degrees(crs)
    coords = coords or free_names(table, places, in_degrees)
    columns = in_order(coords) if in_degrees or names_degrees(coords) else coords
    return with_places(table, columns, places), coords, crs


def _shared_crs(
    table: pd.DataFrame, coords: Pair, lonlat: bool | None, geometry: GeoSeries
) -> str | None:
    """Return the geometry's CRS, if its points are the same as the columns `coords`."""
    own, places = _points_if_any(geometry)
    in_degrees = names_degrees(coords) or is_degrees(own) if lonlat is None else lonlat
    columns = in_order(coords) if in_degrees else coords
    is_same = places is not None and _columns_hold(table, columns, places)
    return own if is_same and in_degrees == is_degrees(own) else None


def _points_if_any(geometry: GeoSeries | None) -> tuple[str | None, np.ndarray | None]:
    """Return a geometry's CRS and points, or two Nones if it holds anything but points."""
    with contextlib.suppress(ValueError):
        if geometry is not None:
            return crs_of(geometry), point_places(geometry)
    return None, None


def in_space(
    data: pd.DataFrame, space: Space, fitted: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, Space]:
    """Give new rows the columns of `space`. Also return the space that they came in.

    A station of the `fitted` table that comes back from another CRS gets its own coordinates.
    """

    def converted(column: pd.Series, places: np.ndarray, source: str | None) -> pd.DataFrame:
        found = _converted(column, places, source, space.system)
        if fitted is not None and found is not places:
            known = np.unique(space.read(fitted), axis=0)
            reach = _ROUND_TRIP[space.lonlat]
            gap, nearest = KDTree(known).query(found, distance_upper_bound=reach)
            found[gap < reach] = known[nearest[gap < reach]]
        return with_places(table, space.columns, found)

    geometry, table = geometry_of(data), as_table(data)
    if not isinstance(table, pd.DataFrame):
        return table, space
    if table.columns.isin(space.columns).any():
        has_both = table.columns.isin(space.columns).sum() == 2
        own, places = _points_if_any(geometry if has_both and space.crs else None)
        if places is None:
            return table, space
        if own is None or not _columns_hold(table, space.columns, places):
            _warn_if_apart(table, space, reprojected(places, own, space.crs))
            return table, space
    elif geometry is not None:
        places, own = point_places(geometry), crs_of(geometry)
        if own is not None and space.system is None:
            warn(
                f"The fit has no CRS, so its columns {space.columns} are taken to be in that of "
                f"the geometry, {name_of(own)}. To be sure of it, fit with crs=."
            )
        elif own is None and space.crs is not None:
            raise ValueError(
                f"The geometry has no CRS, and the fit is in {name_of(space.crs)}. State it with "
                "table.set_crs(...)."
            )
    elif space.crs is not None and (degrees := degree_columns(table)):
        given = Space.of(degrees, True, None)
        return converted(table[degrees[0]], given.read(table), WGS84), given
    else:
        return table, space
    assert geometry is not None
    return beside(converted(geometry, places, own), space, places, own)


def beside(
    table: pd.DataFrame, space: Space, places: np.ndarray, crs: str | None
) -> tuple[pd.DataFrame, Space]:
    """Add columns for the rows' places in their own CRS, if that differs from the CRS of `space`.

    Also return the space in which to map the rows.
    """
    if crs is None or crs == space.system:
        return table, space
    if space.system is None:
        return table, Space(space.columns, is_degrees(crs), crs=crs)
    columns = free_names(table, places, is_degrees(crs))
    return with_places(table, columns, places), Space(columns, is_degrees(crs), crs=crs)


def places_of(
    data: pd.DataFrame, coords: Sequence[str] | None, crs: object
) -> tuple[np.ndarray, str | None]:
    """Return a table's places (n, 2) and their CRS. Without `coords`, look for the usual names."""
    text, table = None if crs is None else crs_text(crs), as_table(data)
    require_columns(table, [])
    pair = None if coords is None else check_coords(coords)
    if pair is None and geometry_of(data) is None:
        planar = next((one for one in _PLANAR if set(one) <= set(table)), None)
        found = [degree_columns(table), planar]
        pair = next(filter(None, found[:: -1 if text and not is_degrees(text) else 1]), None)
    table, pair, text = with_coordinates(data, pair, text)
    require_columns(table, pair)
    space = Space.learn(table, pair, None, text)
    return space.read(table), space.system


def free_names(table: pd.DataFrame, places: np.ndarray, in_degrees: bool) -> Pair:
    """Name columns for these places that the table lacks, or that hold them already."""
    for pair in _DEGREES if in_degrees else _PLANAR:
        if not table.columns.isin(pair).any() or _columns_hold(table, pair, places):
            return pair
    raise ValueError(f"The columns {pair} are needed for the geometry's coordinates. Rename them.")


def _columns_hold(table: pd.DataFrame, columns: Pair, places: np.ndarray) -> bool:
    if not all(name in table and table[name].dtype.kind in "iuf" for name in columns):
        return False
    values = table[list(columns)].to_numpy(float, na_value=np.nan)
    return bool(np.allclose(values, places, rtol=1e-7, atol=0))


def _converted(
    column: GeoSeries | pd.Series, places: np.ndarray, source: str | None, target: str | None
) -> np.ndarray:
    found = reprojected(places, source, target)
    if (bad := np.isnan(found).any(axis=1)).any():
        raise ValueError(
            f"Column {column.name!r} cannot be converted from {name_of(str(source))} to "
            f"{name_of(str(target))} in {describe_rows(column.index, bad)}. Check its CRS, and "
            "that x or the longitude comes first."
        )
    return found


def _warn_if_apart(table: pd.DataFrame, space: Space, places: np.ndarray) -> None:
    """Warn if the coordinates' columns disagree with the geometry's `places`."""
    gaps = np.abs(space.read(table) - places)
    gaps = np.minimum(gaps, np.abs(gaps - 360)) if space.lonlat else gaps
    if (apart := ~(gaps <= _ROUNDING[space.lonlat]).all(axis=1)).any():
        warn(
            f"Columns {space.columns} are used, in {name_of(str(space.crs))}, but the geometry "
            f"lies elsewhere in {describe_rows(table.index, apart)}. Drop whichever is out of date."
        )
