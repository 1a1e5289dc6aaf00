"""Tables of places to predict at: grids, and points inside polygons."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table, require_columns
from stgp.data.geo.crs import WGS84, is_degrees
from stgp.data.geo.geometry import crs_of, geometry_of, with_points
from stgp.data.geo.globe import narrowest, unwrapped
from stgp.data.geo.libraries import need
from stgp.data.geo.placing import check_coords
from stgp.data.geo.shapes import Shapes, moved, polygon_in, read_shapes, rings_of
from stgp.data.space import EARTH_RADIUS, KM_PER_DEGREE, Space

_MAX_CELLS = 20_000_000


def grid(
    around: pd.DataFrame,
    coords: Sequence[str] | None = None,
    *,
    spacing: float,
    margin: float = 0.0,
    lonlat: bool | None = None,
) -> pd.DataFrame:
    """Make a grid of square cells that covers a table's places, to predict at.

    Parameters
    ----------
    around : DataFrame or GeoDataFrame
        The table whose range of places is to be covered, usually the readings. It may be a
        pandas, polars or Arrow table, or a GeoDataFrame of any shapes.
    coords : pair of str, optional
        The columns of the coordinates, such as `("lon", "lat")`. A GeoDataFrame needs none.
    spacing : float
        The side of a cell. It is in km if the coordinates are degrees, and otherwise in their own
        units.
    margin : float, default 0
        How far the grid reaches beyond the places on each side, in the units of `spacing`.
    lonlat : bool, optional
        Whether the coordinates are longitude and latitude, in degrees. By default the columns'
        names decide, or else the coordinate reference system (CRS) of a GeoDataFrame.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        One row for each cell, with its centre in the columns `coords`, and its `area`. The area is
        in km² for degrees, and otherwise in the coordinates' units squared. Without `coords`, the
        result is a GeoDataFrame of points in the CRS of `around`, with the columns `lon` and
        `lat`, or `x` and `y`.

    Raises
    ------
    ValueError
        If the coordinates are absent, missing or out of range, if `spacing` is not positive or
        `margin` is negative, or if there would be over 20 million cells.
    TypeError
        If `around` is not a table.

    Warns
    -----
    UserWarning
        If the grid has a single cell, which suggests that `spacing` is in the wrong units.

    See Also
    --------
    points_in_polygons : Make only the cells that lie in some polygons.
    sample_raster : Give the cells their covariates.

    Notes
    -----
    In degrees, the cells are square at the middle latitude, and `area` is exact on the sphere.
    Cells end at the poles, and meet if they go round the globe. Across the date line, longitudes
    go on beyond 180.

    Examples
    --------
    >>> import pandas as pd
    >>> import stgp
    >>> stations = pd.DataFrame({"x": [0, 30], "y": [0, 20]})
    >>> cells = stgp.data.grid(stations, ("x", "y"), spacing=10)
    >>> list(cells), len(cells)
    (['x', 'y', 'area'], 6)

    To predict at several times, cross the cells with those times:

    >>> days = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=7)})
    >>> len(cells.merge(days, how="cross"))
    42
    """
    geometry, around = geometry_of(around), as_table(around)
    if geometry is not None and (coords is None or not around.columns.isin(coords).any()):
        require_columns(around, [])
        space, shapes = _space_of(geometry, coords, lonlat)
        places = _corners(shapes, space)
    else:
        require_columns(around, _pair(coords))
        space = Space.learn(around, _pair(coords), lonlat)
        places = space.read(around)
        if space.center is not None and 180 < np.ptp(places[:, 0]) < 360:  # Across the date line?
            places[:, 0] = (places[:, 0] - space.center[0] + 180) % 360 - 180 + space.center[0]
    cells = _Lattice(space, places, spacing, margin).cells()
    if len(cells) == 1 and np.ptp(places, axis=0).any():
        message = f"A spacing of {spacing:g} ({space.unit}) gives a single cell. Check its units."
        warn(message)
    return cells if coords is not None else with_points(cells, space.read(cells), space.crs)


def points_in_polygons(
    polygons: Shapes,
    coords: Sequence[str] | None = None,
    *,
    spacing: float,
    lonlat: bool | None = None,
) -> pd.DataFrame:
    """Make the cells of a grid that lie in each of some polygons, to predict at.

    All polygons share one grid, and a cell lies in a polygon if its centre does. A polygon that is
    too small to hold a centre gets a finer grid of its own, so weight by `area` when you average
    across polygons.

    Parameters
    ----------
    polygons : dict, GeoSeries, GeoDataFrame or path
        The shapes and their labels: a dict's keys, or else the index. In a dict, a shape is an
        array of vertices (n, 2) with x or the longitude first, a GeoJSON Polygon or MultiPolygon,
        or a shapely geometry. Holes and islands are allowed. A path is read by `stgp.read_table`.
    coords : pair of str, optional
        The names to give the coordinates' columns, such as `("lon", "lat")`. They are needed with
        a dict. If they are named like degrees, shapes that have a coordinate reference system
        (CRS) are converted to degrees.
    spacing : float
        The side of a cell. It is in km if the coordinates are degrees, and otherwise in their own
        units.
    lonlat : bool, optional
        Whether the coordinates are longitude and latitude, in degrees. By default the names in
        `coords` decide, or else the polygons' CRS.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        One row for each cell of each polygon, with its centre in the columns `coords`, its `area`
        as in `grid`, and the label in `polygon`. Without `coords`, the result is a GeoDataFrame of
        points in the polygons' CRS.

    Raises
    ------
    ValueError
        If a shape is not a polygon or has no area, if `coords` is needed and not given, if
        `spacing` is not positive, or if a polygon would need over 20 million cells.
    TypeError
        If `polygons` is empty, or does not map labels to shapes.
    FileNotFoundError
        If there is no file at the path.
    ImportError
        If a GIS file is given, and the extra `geo` is not installed.

    Warns
    -----
    UserWarning
        If an edge in degrees is so long that it could go either way round the globe.

    Examples
    --------
    >>> import stgp
    >>> towns = {"West": [(0, 0), (4, 0), (4, 2), (0, 2)], "East": [(4, 0), (6, 0), (6, 2), (4, 2)]}
    >>> cells = stgp.data.points_in_polygons(towns, ("x", "y"), spacing=1)
    >>> cells.groupby("polygon")["area"].sum().to_dict()
    {'East': 4.0, 'West': 8.0}
    """
    if isinstance(polygons, str | os.PathLike | pd.DataFrame):
        polygons = read_shapes(polygons, "polygons").geometry
    if not hasattr(polygons, "items") or not len(polygons):
        raise TypeError(
            "polygons must map labels to shapes, like frame.set_index('name').geometry."
        )
    if isinstance(polygons, dict) and isinstance(polygons.get("type"), str):
        raise TypeError(
            "polygons must map labels to shapes. From a FeatureCollection, make "
            "{f['properties']['name']: f for f in collection['features']}."
        )
    if isinstance(polygons, pd.Series) and hasattr(type(polygons), "crs"):
        space, polygons = _space_of(polygons, coords, lonlat)
    else:
        space = Space.of(_pair(coords), lonlat, None)
    shapes = [(label, rings_of(label, shape)) for label, shape in polygons.items()]
    corners = np.vstack([ring for _, parts in shapes for rings in parts for ring in rings])
    given = pd.DataFrame(corners, columns=space.columns)
    space = Space.learn(given, space.columns, lonlat if coords else space.lonlat, space.crs)
    if space.lonlat:
        shapes = _side_by_side([(k, [unwrapped(k, r) for r in parts]) for k, parts in shapes])
    outlines = [np.vstack([rings[0] for rings in parts]) for _, parts in shapes]
    shared, tables = _Lattice(space, np.vstack(outlines), spacing), []
    for (label, parts), outline in zip(shapes, outlines, strict=True):
        for lattice in _finer(shared, outline):
            cells = lattice.cells(outline)
            if (inside := _inside(parts, cells[list(space.columns)].to_numpy())).any():
                break
        else:
            raise ValueError(f"Polygon {label!r} has no area. Remove it.")
        tables.append(cells[inside].assign(polygon=pd.Series([label] * len(cells))))
    result = pd.concat(tables, ignore_index=True)
    if space.lonlat:  # Longitudes are written as the polygons' were.
        west = min(corners[:, 0].min(), -180 if corners[:, 0].max() <= 180 else 0)
        if corners[:, 0].max() <= west + 360:
            result[space.columns[0]] -= 360 * np.floor((result[space.columns[0]] - west) / 360)
    return result if coords is not None else with_points(result, space.read(result), space.crs)


_Polygons = list[tuple[object, list[list[np.ndarray]]]]


def _space_of(
    geometry: pd.Series, coords: Sequence[str] | None, lonlat: bool | None
) -> tuple[Space, pd.Series]:
    """Return the cells' space, and the shapes in it. Columns named like degrees get degrees."""
    crs = crs_of(geometry)
    if coords is None:
        in_degrees = is_degrees(crs) if lonlat is None else lonlat
        space = Space(("lon", "lat") if in_degrees else ("x", "y"), in_degrees, crs=crs)
    else:
        space = Space.of(_pair(coords), lonlat, None)
    if space.lonlat and crs is not None and not is_degrees(crs):
        are_areas = geometry.geom_type.isin(["Polygon", "MultiPolygon"])
        shapes = [
            one and (polygon_in(label, one, crs, WGS84) if is_area else moved(one, crs, WGS84))
            for label, one, is_area in zip(geometry.index, geometry, are_areas, strict=True)
        ]
        return dataclasses.replace(space, crs=WGS84), type(geometry)(shapes, geometry.index)
    return space, geometry


def _corners(shapes: pd.Series, space: Space) -> np.ndarray:
    """Return the corners of each shape's range, side by side across the date line."""
    shapely = need("shapely", "A geometry")
    parts, owner = shapely.get_parts(shapes.array, return_index=True)
    bounds = shapely.bounds(parts)
    for k in np.flatnonzero(space.lonlat & (bounds[:, 2] - bounds[:, 0] > 180)):
        if parts[k].geom_type == "Polygon":
            bounds[k] = polygon_in(shapes.index[owner[k]], parts[k], WGS84, WGS84).bounds
    if not len(bounds := bounds[np.isfinite(bounds).all(axis=1)]):
        raise ValueError("The table's geometries are all empty. Check the file that it came from.")
    if space.lonlat:
        bounds[:, ::2] += narrowest(bounds[:, 0], bounds[:, 2])[:, None]
        bounds[:, ::2] -= 360 * (bounds[:, 2].max() > 360)
    return space.read(pd.DataFrame(bounds.reshape(-1, 2), columns=space.columns))


def _side_by_side(shapes: _Polygons) -> _Polygons:
    """Move parts by 360 degrees, where that brings them together across the date line."""
    ranges = np.array([np.sort(rings[0][:, 0])[[0, -1]] for _, parts in shapes for rings in parts])
    shifts = iter(np.outer(narrowest(*ranges.T), [1, 0]))

    def shifted(rings: list[np.ndarray], shift: np.ndarray) -> list[np.ndarray]:
        return [ring + shift for ring in rings]

    return [(label, [shifted(rings, next(shifts)) for rings in parts]) for label, parts in shapes]


class _Lattice:
    """Cells that are centred on the range of some places."""

    space: Space
    spacing: float
    _middle: np.ndarray
    _step: np.ndarray
    _counts: np.ndarray

    def __init__(self, space: Space, places: np.ndarray, spacing: float, margin: float = 0) -> None:
        if not (isinstance(spacing, numbers.Real) and 0 < spacing < math.inf and margin >= 0):
            raise ValueError(f"spacing must be positive and margin at least 0, in {space.unit}.")
        self.space, self.spacing = space, spacing
        ends = np.array([places.min(axis=0), places.max(axis=0)])
        if space.lonlat:
            axes = _on_the_globe(ends, spacing / KM_PER_DEGREE, margin / KM_PER_DEGREE)
        else:
            axes = [_axis(low - margin, high + margin, spacing) for low, high in ends.T]
        self._middle, self._step, self._counts = np.array(axes).T
        self._refuse_many(self._counts.max())

    def cells(self, within: np.ndarray | None = None) -> pd.DataFrame:
        """Return all the cells, or those in the range of some places."""
        axes = []
        for axis, count in enumerate(self._counts):
            values = self._middle[axis] + self._step[axis] * (np.arange(count) - (count - 1) / 2)
            if within is not None:
                low, high = within[:, axis].min(), within[:, axis].max()
                if self.space.lonlat and axis == 0:
                    values = np.sort(values - 360 * np.floor((values - low) / 360))
                values = values[(values >= low) & (values <= high)]
            axes.append(values)
        self._refuse_many(len(axes[0]) * len(axes[1]))
        x, y = (values.ravel() for values in np.meshgrid(*axes))
        area = np.full(len(x), float(self.spacing) ** 2)
        if self.space.lonlat:
            width, height = np.radians(self._step)
            area = 2 * EARTH_RADIUS**2 * width * math.sin(height / 2) * np.cos(np.radians(y))
        return pd.DataFrame(dict(zip((*self.space.columns, "area"), (x, y, area), strict=True)))

    def _refuse_many(self, count: float) -> None:
        if count > _MAX_CELLS:
            raise ValueError(
                f"A spacing of {self.spacing:g} ({self.space.unit}) gives {count:,.0f} cells or "
                f"more, and at most {_MAX_CELLS:,} are made. Check its units."
            )


def _finer(shared: _Lattice, outline: np.ndarray) -> Iterator[_Lattice]:
    """Yield the shared lattice, and then ever finer ones for a polygon that is too small for it."""
    yield shared
    size = np.ptp(outline, axis=0).max() * (KM_PER_DEGREE if shared.space.lonlat else 1)
    for across in (3, 30, 1000) if size else ():
        yield _Lattice(shared.space, outline, size / across)


def _inside(parts: list[list[np.ndarray]], points: np.ndarray) -> np.ndarray:
    """Mark the points inside a polygon, which have an odd number of its edges to their right.

    A point on a border that two polygons share lies in just one of them.
    """
    order, crossings = np.argsort(points[:, 1], kind="stable"), np.zeros(len(points), bool)
    x, y = points[order].T
    for ring in (ring for rings in parts for ring in rings):
        ends = np.stack([ring, np.roll(ring, 1, axis=0)], axis=1)
        ends = np.take_along_axis(ends, np.argsort(ends[..., 1:], axis=1), axis=1)
        spans = np.searchsorted(y, ends[..., 1])
        crossed = spans[:, 0] < spans[:, 1]
        for ((x0, y0), (x1, y1)), (start, stop) in zip(ends[crossed], spans[crossed], strict=True):
            crossings[start:stop] ^= x[start:stop] < x0 + (y[start:stop] - y0) * (x1 - x0) / (
                y1 - y0
            )
    return crossings[np.argsort(order)]


def _axis(low: float, high: float, step: float, most: float = math.inf) -> tuple[float, ...]:
    """Return the middle, step and count of cells that cover a range, and span at most `most`."""
    count = max(math.ceil((high - low) / step - 1e-9), 1)
    if count * step > most:
        count = max(round(most / step), 1)
        step = most / count
    return (low + high) / 2, step, count


def _on_the_globe(ends: np.ndarray, step: float, margin: float) -> list[tuple[float, ...]]:
    """Return the `_axis` of longitude and of latitude. `step` and `margin` are in degrees north."""
    (west, south), (east, north) = ends
    south, north = max(south - margin, -90), min(north + margin, 90)
    middle, height, rows = _axis(south, north, step, 180)
    room = 90 - height * rows / 2
    middle = min(max(middle, -room), room)
    stretch = 1 / math.cos(math.radians(middle))
    west, east = west - margin * stretch, east + margin * stretch
    if margin and 90 in (-south, north):  # The margin goes over the pole.
        west, east = -180, 180
    return [_axis(west, east, step * stretch, 360), (middle, height, rows)]


def _pair(coords: Sequence[str] | None) -> tuple[str, str]:
    if coords is None:
        raise ValueError("Without a geometry, coords must name two columns, like ('lon', 'lat').")
    if {"area", "polygon"} & {*coords}:
        raise ValueError(f"coords cannot name the columns 'area' or 'polygon', as {coords!r} does.")
    return check_coords(coords)
