"""A table's column of geometries, whether or not it still is a GeoDataFrame."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.geo.crs import crs_text
from stgp.data.geo.libraries import need

if TYPE_CHECKING:
    from geopandas import GeoSeries


def geometry_of(table: object) -> GeoSeries | None:
    if not isinstance(table, pd.DataFrame):
        return None
    names = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    if not names:
        return None
    usual = getattr(type(table), "active_geometry_name", None) and table.active_geometry_name
    name = next(one for one in (usual, "geometry", names[0]) if one in names)
    return need("geopandas", "A geometry").GeoSeries(table[name])


def with_geometry(table: pd.DataFrame) -> pd.DataFrame:
    """Make it a GeoDataFrame if it has geometries."""
    if (geometry := geometry_of(table)) is None:
        return table
    return need("geopandas", "A geometry").GeoDataFrame(table, geometry=geometry.name)


def with_points(table: pd.DataFrame, places: np.ndarray, crs: str | None) -> pd.DataFrame:
    geopandas = need("geopandas", "A GeoDataFrame")
    points = geopandas.points_from_xy(*places.T, crs=crs)
    return geopandas.GeoDataFrame(table.assign(geometry=points), geometry="geometry")


def crs_of(geometry: GeoSeries) -> str | None:
    return None if geometry.crs is None else crs_text(geometry.crs)


def are_points(geometry: GeoSeries) -> bool:
    return not _are_others(geometry).any()


def point_places(geometry: GeoSeries) -> np.ndarray:
    """Return the coordinates (n, 2) of a column that has to hold a point in every row."""
    absent = geometry.array.isna() | geometry.array.is_empty
    refuse_rows(geometry, absent, "has no geometry", "Give those rows a point, or drop them.")
    remedy = (
        "Take one for each with table.set_geometry(table.representative_point()), or fill "
        "polygons with stgp.data.points_in_polygons."
    )
    refuse_rows(geometry, _are_others(geometry), "holds other shapes than single points", remedy)
    places = need("shapely", "A geometry").get_coordinates(geometry.array)
    remedy = "Give those rows a point, or drop them."
    refuse_rows(geometry, ~np.isfinite(places).all(axis=1), "has no finite coordinates", remedy)
    return places


def _are_others(geometry: GeoSeries) -> np.ndarray:
    shapely = need("shapely", "A geometry")
    return shapely.get_num_coordinates(geometry.array) != 1
