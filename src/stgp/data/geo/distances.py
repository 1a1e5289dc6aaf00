"""`distance_to`: how far each row is from the nearest road, coast or other feature."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stgp.data.checks import as_table
from stgp.data.geo.crs import WGS84, is_degrees, name_of, note_unknown, reprojected
from stgp.data.geo.geometry import crs_of
from stgp.data.geo.globe import jumps
from stgp.data.geo.libraries import need
from stgp.data.geo.placing import places_of
from stgp.data.geo.shapes import Shapes, polygon_in, read_shapes
from stgp.data.space import EARTH_RADIUS, distinct, to_degrees, unit_vectors

_LONGEST = 1.0  # km. Lines are cut into pieces of at most this, or of their typical length.
_MOST_PIECES = 5_000_000
_CELLS = 2_000_000  # Places times candidates.


def distance_to(
    table: pd.DataFrame,
    features: Shapes,
    *,
    coords: Sequence[str] | None = None,
    crs: object = None,
) -> pd.Series:
    """Measure each row's distance to the nearest road, coast or other feature.

    The distance is in km over the ground, whatever the coordinate reference system (CRS) of the
    table or the features, so stations and a grid get the same covariate. If neither has a CRS, it
    is in the coordinates' own units. This function needs the extra `geo`.

    Parameters
    ----------
    table : DataFrame or GeoDataFrame
        A GeoDataFrame of points, or a pandas, polars or Arrow table with coordinates.
    features : GeoDataFrame, GeoSeries, dict, shapely geometry or path
        The points, lines or polygons. A path is read by `stgp.read_table`. Inside a polygon the
        distance is 0, so for the distance to its edge, pass `features.boundary`.
    coords : pair of str, optional
        The columns of the coordinates. They are not needed if the table has a geometry, columns
        named like longitude and latitude, or `x` and `y`.
    crs : str, int or pyproj.CRS, optional
        The CRS of the coordinates, such as `"EPSG:25832"`. By default it is the geometry's, or
        WGS 84 for degrees.

    Returns
    -------
    pandas.Series
        The distances, with the table's index.

    Raises
    ------
    ValueError
        If the coordinates cannot be found, are missing or do not lie on the Earth, if the CRS is
        unknown, or if a feature is empty.
    TypeError
        If `table` is not a table, or `features` holds no shapes.
    FileNotFoundError
        If there is no file at the path.
    ImportError
        If the extra `geo` is not installed.

    Warns
    -----
    UserWarning
        If only one of the table and the features has a CRS. The other is taken to share it.

    Notes
    -----
    The nearest feature is chosen on a sphere, and the distance to it is measured on the WGS 84
    ellipsoid. So of two features that are almost equally near, the further one may be chosen.

    Examples
    --------
    >>> import geopandas
    >>> import pandas as pd
    >>> import shapely
    >>> import stgp
    >>> road = geopandas.GeoSeries([shapely.LineString([(9, 50), (11, 50)])], crs="EPSG:4326")
    >>> homes = pd.DataFrame({"lon": [10.0, 10.0], "lat": [50.0, 50.1]})
    >>> stgp.data.distance_to(homes, road).round(1).tolist()
    [0.0, 11.1]
    """
    shapely = need("shapely", "distance_to")
    places, own = places_of(table, coords, crs)
    geometry = read_shapes(features, "features").geometry
    theirs = crs_of(geometry)
    note_unknown(("the table", own), ("the features", theirs))
    own, theirs = own or theirs, theirs or own
    places, place = distinct(places)
    parts = np.asarray(geometry.array)
    while (shapely.get_type_id(parts) > 3).any():  # Collections, which may hold others.
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    if own is None or theirs is None:
        nearest = shapely.STRtree(parts).query_nearest
        found = nearest(shapely.points(places), return_distance=True, all_matches=False)[1]
    else:
        is_area = shapely.get_type_id(parts) == 3
        lines = np.concatenate([parts[~is_area], shapely.get_rings(parts[is_area])])
        found = _over_ground(_degrees(places, own), *_pieces(lines, theirs))
        found[_are_inside(reprojected(places, own, theirs), parts[is_area], theirs)] = 0.0
    return pd.Series(found[place], as_table(table).index, name="distance")


def _degrees(places: np.ndarray, crs: str) -> np.ndarray:
    found = reprojected(places, crs, WGS84)
    if (bad := ~(np.abs(found[:, 1]) <= 90)).any():
        raise ValueError(
            f"The place {places[bad][0].tolist()} is not on the Earth in {name_of(crs)}. Check the "
            "CRS, and that x or the longitude comes first."
        )
    return found


def _pieces(lines: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends (n, 3) of short pieces, on the unit sphere. Edges are straight in `crs`."""
    shapely = need("shapely", "distance_to")
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    continues = np.append(line[1:] == line[:-1], False)
    first = np.flatnonzero(continues | (np.bincount(line)[line] == 1))
    start, span = vertices[first], vertices[first + continues[first]] - vertices[first]
    if is_degrees(crs):
        span[:, 0] -= jumps(span[:, 0])

    def at(edge: np.ndarray | slice, share: np.ndarray | float) -> np.ndarray:
        return unit_vectors(_degrees(start[edge] + span[edge] * np.reshape(share, (-1, 1)), crs))

    marks = np.stack([at(slice(None), share) for share in (0.0, 0.5, 1.0)])
    lengths = EARTH_RADIUS * np.linalg.norm(np.diff(marks, axis=0), axis=2).sum(axis=0)
    longest = max(min(_LONGEST, 3 * np.median(lengths)), lengths.sum() / _MOST_PIECES, 1e-3)
    counts = np.maximum(np.ceil(lengths / longest), 1).astype(int)
    edge = np.repeat(np.arange(len(first)), counts)
    rank = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    return at(edge, rank / counts[edge]), at(edge, (rank + 1) / counts[edge])


def _over_ground(places: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Find the nearest piece on the sphere, and measure the way to it on the ellipsoid."""
    points, spans = unit_vectors(places), ends - starts
    squares = np.maximum(np.sum(spans**2, axis=1), 1e-300)
    # The default tree is far slower for places far from a coast.
    tree = KDTree((starts + ends) / 2, compact_nodes=False, balanced_tree=False)
    reach = np.sqrt(squares.max()) / 2
    feet, pending, count = np.empty_like(points), np.arange(len(points)), 2
    while len(pending):
        count, unsure = min(4 * count, len(starts)), []
        for rows in np.array_split(pending, 1 + len(pending) * count // _CELLS):
            middles, piece = tree.query(points[rows], np.arange(1, count + 1))
            gaps = points[rows, None] - starts[piece]
            shares = np.clip(np.sum(gaps * spans[piece], axis=2) / squares[piece], 0, 1)
            gaps -= shares[..., None] * spans[piece]
            lengths = np.linalg.norm(gaps, axis=2)
            feet[rows] = points[rows] - gaps[np.arange(len(rows)), lengths.argmin(axis=1)]
            # No other piece can be nearer by more than a thousandth, or than rounding.
            is_sure = middles[:, -1] - reach >= lengths.min(axis=1) * 0.999
            unsure.append(rows[~is_sure & (count < len(starts))])
        pending = np.concatenate(unsure)
    ellipsoid = need("pyproj", "distance_to").Geod(ellps="WGS84")
    return np.asarray(ellipsoid.inv(*places.T.copy(), *to_degrees(feet).T.copy())[2]) / 1000


def _are_inside(places: np.ndarray, polygons: np.ndarray, crs: str) -> np.ndarray:
    shapely, inside = need("shapely", "distance_to"), np.zeros(len(places), bool)
    shifts = (-360, 0, 360) if is_degrees(crs) else (0,)
    if is_degrees(crs):
        is_wide = np.ptp(shapely.bounds(polygons)[:, ::2], axis=1) > 180
        polygons[is_wide] = [polygon_in("of features", one, crs, crs) for one in polygons[is_wide]]
    for shift in shifts if len(polygons) else ():
        tree = shapely.STRtree(shapely.points(places + np.array([shift, 0])))
        inside[tree.query(polygons, predicate="intersects")[1]] = True
    return inside
