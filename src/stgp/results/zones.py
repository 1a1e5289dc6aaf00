"""Tie a prediction's rows to the polygons that they lie in, each with its weight."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import describe_rows, numbers
from stgp.data.geo.crs import note_unknown
from stgp.data.geo.geometry import crs_of
from stgp.data.geo.libraries import need
from stgp.data.geo.raster import Raster
from stgp.data.geo.shapes import Shapes, polygon_in, read_shapes
from stgp.data.geo.sources import RasterSource, opened
from stgp.results import overlaps
from stgp.results.axes import Axes, Layout
from stgp.results.overlaps import Overlap
from stgp.results.pixels import nearest_pixels

if TYPE_CHECKING:
    from shapely import Geometry

_SUFFIXES = (".tif", ".tiff", ".nc", ".gpkg", ".geojson", ".shp", ".zip")
_COVERED = 0.9  # A polygon with less of its weight in predicted cells gets a warning.


class Links(NamedTuple):
    """Pairs of a row and a polygon that overlap.

    Attributes
    ----------
    share
        How much of the row's cell is in the polygon. A point has 1.
    amount
        The area or the population of the overlap, or None for points.
    """

    polygons: pd.DataFrame
    row: np.ndarray
    polygon: np.ndarray
    share: np.ndarray
    amount: np.ndarray | None


def names_a_file(value: object, table: pd.DataFrame) -> bool:
    """Whether it is a path. Text may also be a column's name, which comes first."""
    if isinstance(value, str) and value not in table and value not in table.index.names:
        return value.lower().endswith(_SUFFIXES) or os.path.isfile(os.path.expanduser(value))
    return isinstance(value, os.PathLike)


def link(table: pd.DataFrame, axes: Axes, shapes: Shapes, people: RasterSource | None) -> Links:
    polygons, layout = read_shapes(shapes, "by"), _layout(table, axes)
    if polygons.index.has_duplicates or polygons.index.to_frame().isna().any(axis=None):
        raise ValueError(
            "The polygons' index has repeated or missing labels. Merge them with dissolve, or "
            "index them by a column that tells them apart."
        )
    crs = crs_of(polygons.geometry)
    if not isinstance(shapes, dict):  # Vertices are in the rows' coordinates.
        note_unknown(("the polygons", crs), ("the prediction", axes.system))
    outlines = [polygon_in(k, one, crs, axes.system) for k, one in polygons.geometry.items()]
    if layout.pixels is None and people is None:
        found = _points_in(outlines, layout.places, axes.lonlat)
    else:
        found = _overlaps(outlines, polygons.index, layout, axes, people)
    _check(polygons.index, found, "area" if people is None else "population")
    place, amount = (np.concatenate([one[part] for one in found]) for part in (0, 1))
    polygon = np.repeat(np.arange(len(found)), [len(one.place) for one in found])
    counts, order = np.bincount(layout.place), np.argsort(layout.place, kind="stable")
    pair = np.repeat(np.arange(len(place)), counts[place])
    rank = np.arange(len(pair)) - np.searchsorted(pair, pair)
    row = order[(np.cumsum(counts) - counts)[place][pair] + rank]
    if layout.pixels is None:
        return Links(polygons, row, polygon[pair], amount[pair], None)
    share = amount / overlaps.cell_areas(layout.pixels, len(counts), axes.lonlat)[place]
    return Links(polygons, row, polygon[pair], share[pair], amount[pair])


def population_of(table: pd.DataFrame, axes: Axes, people: RasterSource) -> np.ndarray:
    """Return the population of each row's cell."""
    layout = _layout(table, axes)
    x, y = layout.pixels.lattice.edges() if layout.pixels else layout.places.T
    extent = need("shapely", "A raster of weights").box(x[0], y[0], x[-1], y[-1])
    (found,) = _overlaps([extent], pd.Index(["the whole grid"]), layout, axes, people)
    return np.bincount(found.place, found.amount, len(layout.places))[layout.place]


def _layout(table: pd.DataFrame, axes: Axes) -> Layout:
    layout = axes.layout(table)
    if layout.pixels is not None or not {"cell", "area"} <= set(table):
        return layout
    areas = np.bincount(layout.place, numbers(table["area"])) / np.bincount(layout.place)
    return layout._replace(pixels=nearest_pixels(layout.places, areas, axes.lonlat))


def _overlaps(
    outlines: list[Geometry],
    labels: pd.Index,
    layout: Layout,
    axes: Axes,
    people: RasterSource | None,
) -> list[Overlap]:
    if (pixels := layout.pixels) is None:
        raise ValueError(
            "A raster of weights needs rows that are the cells of a grid. Predict at a raster or "
            "at stgp.data.grid, or give the points a column of weights."
        )
    if people is None:
        return [overlaps.by_area(one, pixels, axes.lonlat) for one in outlines]
    with opened(people) as layers:
        raster = layers.one("population", "Pass one of them.")
        _check_raster(raster, outlines, labels, axes)
        return [overlaps.by_population(one, pixels, axes, raster) for one in outlines]


def _check_raster(raster: Raster, outlines: list[Geometry], labels: pd.Index, axes: Axes) -> None:
    if raster.changes:
        raise ValueError("The raster of weights has several times. Pass one step.")
    note_unknown(("the raster of weights", raster.crs), ("the prediction", axes.system))
    middle, beyond = np.array(raster.shape[::-1]) / 2, np.zeros(len(outlines), bool)
    for number, outline in enumerate(outlines):
        points = overlaps.outline_in(outline, axes, raster)
        is_near = np.abs(points - middle) <= middle + 1 + 0.05 * np.ptp(points, axis=0)
        beyond[number] = not is_near[:, int(raster.is_global) :].all()
    if beyond.any():
        warn(
            f"The raster of weights does not cover all of {describe_rows(labels, beyond)}. Nobody "
            "is taken to live beyond it."
        )


def _points_in(outlines: list[Geometry], places: np.ndarray, lonlat: bool) -> list[Overlap]:
    """A point on a shared border counts in both polygons."""
    shapely = need("shapely", "Aggregating over polygons")
    tree = shapely.STRtree(shapely.points(places))
    inside = (tree.query(overlaps.copies(one, lonlat), "intersects")[1] for one in outlines)
    return [Overlap(own, np.ones(len(own)), len(own)) for own in map(np.unique, inside)]


def _check(labels: pd.Index, found: list[Overlap], what: str) -> None:
    covered = np.array([one.amount.sum() / (one.total or 1) for one in found])
    if (empty := covered == 0).any():
        raise ValueError(
            f"The polygons in {describe_rows(labels, empty)} have none of their {what} in the "
            "predicted places. Check their CRS, predict on a grid that covers them, or drop them."
        )
    if (partial := covered < _COVERED).any():
        warn(
            f"The polygons in {describe_rows(labels, partial)} have as little as "
            f"{covered.min():.0%} of their {what} in predicted cells. Their results are for that "
            "part alone."
        )
