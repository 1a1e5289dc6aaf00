"""Take lines and polygons in the forms that users have them, and move them to another CRS."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.geo.crs import is_degrees, name_of, reprojected
from stgp.data.geo.geometry import geometry_of
from stgp.data.geo.globe import unwrapped
from stgp.data.geo.libraries import need
from stgp.data.reading import read_table

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from shapely import Geometry

Shapes: TypeAlias = "pd.DataFrame | pd.Series | Mapping[object, object] | str | os.PathLike[str]"
"""A GeoDataFrame, a GeoSeries, a dict from labels to shapes, or a file that `read_table` reads."""

_PIECES = 100  # A long edge is cut up before it is reprojected, since it will curve.


def are_shapes(value: object) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.name == "geometry"
    return isinstance(value, Mapping | os.PathLike) or geometry_of(value) is not None


def read_shapes(shapes: Shapes, argument: str) -> GeoDataFrame:
    """Return a GeoDataFrame that has a shape in every row."""
    geopandas, shapely = (need(name, f"{argument}=") for name in ("geopandas", "shapely"))
    given = read_table(shapes) if isinstance(shapes, str | os.PathLike) else shapes
    if isinstance(given, shapely.Geometry):
        given = {0: given}
    if isinstance(given, Mapping):
        given = geopandas.GeoSeries({label: _shape(label, one) for label, one in given.items()})
    table = given.to_frame("geometry") if isinstance(given, pd.Series) else given
    if (geometry := geometry_of(table)) is None or not len(geometry):
        raise TypeError(
            f"{argument} must be a GeoDataFrame, a GeoSeries, a dict of shapes or a GIS file, with "
            f"at least one shape, but this {type(given).__name__} has none."
        )
    absent = geometry.array.isna() | geometry.array.is_empty
    refuse_rows(geometry, absent, f"of {argument} is empty", "Drop those rows.")
    return geopandas.GeoDataFrame(table, geometry=geometry.name)


def polygon_in(label: object, shape: Geometry, source: str | None, target: str | None) -> Geometry:
    """Return a valid polygon in the target's CRS. In degrees, it may reach beyond 180."""
    shape = _valid(_joined(label, shape) if is_degrees(source or target) else shape)
    if not shape.area > 0:
        raise ValueError(f"Polygon {label!r} has no area. Remove it.")
    if source and target and source != target:
        shape = moved(shape, source, target)
        shape = _valid(_joined(label, shape, True) if is_degrees(target) else shape)
    return shape


def _valid(shape: Geometry) -> Geometry:
    """Mend rings that cross, and keep only what has an area."""
    shapely = need("shapely", "A polygon")
    if shape.is_valid and shape.geom_type != "GeometryCollection":
        return shape
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.get_parts(shape))))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def moved(shape: Geometry, source: str, target: str) -> Geometry:
    shapely = need("shapely", "A shape")
    dense = shapely.segmentize(shape, shape.length / _PIECES) if shape.length else shape
    places = reprojected(shapely.get_coordinates(dense), source, target)
    if np.isnan(places).any():
        raise ValueError(
            f"A shape at {np.round(shape.bounds, 2).tolist()} cannot be converted from "
            f"{name_of(source)} to {name_of(target)}. Check its CRS, or clip it to the region."
        )
    return shapely.transform(dense, lambda _: places)


def rings_of(label: object, shape: object) -> list[list[np.ndarray]]:
    """Return a polygon's parts, each as its outline and then its holes. It needs no library."""
    shape = getattr(shape, "__geo_interface__", shape)
    try:
        parts = [[shape]]
        if isinstance(shape, Mapping):
            own = shape.get("geometry", shape)
            parts = {"Polygon": [own["coordinates"]], "MultiPolygon": own["coordinates"]}[
                own["type"]
            ]
        rings = [[np.array(ring, float)[:, :2] for ring in part] for part in parts]
        valid = rings and all(len(r[0]) > 2 and np.isfinite(np.vstack(r)).all() for r in rings)
    except (KeyError, IndexError, TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"Polygon {label!r} is not three or more finite vertices (n, 2), a Polygon or a "
            "MultiPolygon. Correct it or remove it."
        )
    return rings


def _shape(label: object, shape: object) -> Geometry:
    if isinstance(shape, (shapely := need("shapely", "A shape")).Geometry):
        return shape
    return shapely.MultiPolygon([(rings[0], rings[1:]) for rings in rings_of(label, shape)])


def _joined(label: object, shape: Geometry, are_short: bool = False) -> Geometry:
    if not shape.bounds[2] - shape.bounds[0] > 180:
        return shape
    shapely, parts = need("shapely", "A polygon"), []
    for rings in rings_of(label, shape):  # A hole around a pole shares edges with its outline.
        outline, *holes = (_valid(shapely.Polygon(r)) for r in unwrapped(label, rings, are_short))
        parts.append(outline - shapely.union_all(holes) if holes else outline)
    return shapely.union_all(parts)
