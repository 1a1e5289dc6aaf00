"""How much of a polygon, by area or by population, lies in each of a prediction's cells."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stgp.data.geo.crs import reprojected
from stgp.data.geo.libraries import need
from stgp.data.geo.raster import Raster
from stgp.data.space import KM_PER_DEGREE
from stgp.results.axes import Axes
from stgp.results.pixels import Pixels

if TYPE_CHECKING:
    from shapely import Geometry

_PURPOSE = "Aggregating over polygons"
_PARTS = 10  # A population's cells are cut until a prediction's cell is this many parts wide.
_POINTS, _BATCH = 20_000_000, 1_000_000  # Parts for one polygon, if that can be, and at a time.


class Overlap(NamedTuple):
    """The places in a polygon, how much of it each has, and how much there is of it in all."""

    place: np.ndarray
    amount: np.ndarray
    total: float


def copies(shape: Geometry, lonlat: bool) -> list[Geometry]:
    """A map in degrees may show a polygon on either side of the date line."""
    shapely = need("shapely", _PURPOSE)
    shifts = np.array([[-360, 0], [360, 0]] if lonlat else [])
    return [shape, *(shapely.transform(shape, lambda xy, s=s: xy + s) for s in shifts)]


def by_area(shape: Geometry, pixels: Pixels, lonlat: bool) -> Overlap:
    """Areas are in km2 for degrees, and otherwise in the coordinates' units."""
    x, y = pixels.lattice.edges()
    places, amounts, flat = [np.zeros(0, int)], [np.zeros(0)], 0.0
    for one in copies(shape, lonlat):
        left, bottom, right, top = one.bounds
        columns, rows = _within(x, left, right), _within(y, bottom, top)
        if not (len(columns) and len(rows)):
            continue
        areas = _cut(one, x[columns.start : columns.stop + 1], y[rows.start : rows.stop + 1])
        source = pixels.source[rows.start : rows.stop, columns.start : columns.stop]
        used = (source >= 0) & (areas > 0)
        flat += areas[used].sum()
        if lonlat:
            areas *= KM_PER_DEGREE**2 * np.cos(np.radians(pixels.lattice.y[rows]))[:, None]
        places.append(source[used])
        amounts.append(areas[used])
    place, amount = _summed(places, amounts)
    return Overlap(place, amount, amount.sum() * shape.area / flat if flat else shape.area)


def cell_areas(pixels: Pixels, count: int, lonlat: bool) -> np.ndarray:
    x, y = map(np.diff, pixels.lattice.edges())
    y = y * KM_PER_DEGREE**2 * np.cos(np.radians(pixels.lattice.y)) if lonlat else y
    return np.bincount(pixels.source.ravel() + 1, np.outer(y, x).ravel(), count + 1)[1:]


def _within(edges: np.ndarray, low: float, high: float) -> range:
    first, stop = int(np.searchsorted(edges, low, "right")) - 1, int(np.searchsorted(edges, high))
    return range(max(first, 0), min(stop, len(edges) - 1))


def _cut(shape: Geometry, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the area of a polygon in each cell (y, x). Only cells on its edge are cut."""
    shapely = need("shapely", _PURPOSE)
    shapely.prepare(shape)
    areas = np.zeros((len(y) - 1, len(x) - 1))
    for row in range(len(areas)):
        boxes = shapely.box(x[:-1], y[row], x[1:], y[row + 1])
        whole, touched = shapely.area(boxes), shapely.intersects(shape, boxes)
        areas[row] = whole * touched
        if (edge := touched & ~shapely.contains(shape, boxes)).any():
            strip = shape.intersection(shapely.box(x[0], y[row], x[-1], y[row + 1]))
            cut = shapely.area(shapely.intersection(strip, boxes[edge]))
            areas[row, edge] = cut * (cut > 1e-9 * min(whole.min(), shape.area))
    return areas


def by_population(shape: Geometry, pixels: Pixels, axes: Axes, people: Raster) -> Overlap:
    """Each of the raster's cells holds a count, which is spread evenly over it."""
    shapely, edges = need("shapely", _PURPOSE), pixels.lattice.edges()
    shapely.prepare(shape)
    columns, rows, parts = _window(shape, edges, axes, people)
    west = (shape.bounds[0] + shape.bounds[2]) / 2 - 180
    steps = np.array(list(np.ndindex(parts, parts)))
    offsets = (steps + (steps[:, ::-1] + 0.5) / parts) / parts  # No two share a row or a column.
    places, amounts, total = [np.zeros(0, int)], [np.zeros(0)], 0.0
    for top in rows[:: (height := max(1, _BATCH // max(len(columns), 1)))]:
        counts = people.window(slice(0, 1), range(top, min(top + height, rows.stop)), columns)[0]
        if (counts < 0).any():
            raise ValueError(
                f"The weights' raster holds {np.nanmin(counts):g}, and a population cannot be "
                "negative. State that value as its nodata."
            )
        row, column = np.nonzero(counts > 0)
        for own in np.array_split(np.arange(len(row)), 1 + len(row) * parts**2 // _BATCH):
            corners = np.column_stack([column[own] + columns.start, row[own] + top])
            middles = people.frame.place((corners[:, None] + offsets).reshape(-1, 2))
            x, y = reprojected(middles, people.crs, axes.system).T
            x = (x - west) % 360 + west if axes.lonlat else x
            inside = shapely.contains_xy(shape, x, y)
            shares = (counts[row[own], column[own]] / parts**2).repeat(parts**2)[inside]
            source = _source_at(pixels, x[inside], y[inside], axes.lonlat)
            place, amount = _summed([source[source >= 0]], [shares[source >= 0]])
            places.append(place)
            amounts.append(amount)
            total += shares.sum()
    return Overlap(*_summed(places, amounts), total)


def outline_in(shape: Geometry, axes: Axes, raster: Raster) -> np.ndarray:
    """Return points along a polygon's edge, in a raster's pixel coordinates."""
    shapely = need("shapely", _PURPOSE)
    points = shapely.get_coordinates(shapely.segmentize(shape, shape.length / 200))
    own = raster.own(points, axes.system)
    if raster.is_global:
        own[:, 0] = np.unwrap(own[:, 0], period=360)
    return raster.frame.locate(own)


def _window(
    shape: Geometry, edges: list[np.ndarray], axes: Axes, people: Raster
) -> tuple[range, range, int]:
    """Return the raster's columns and rows around a polygon, and how often to divide each."""
    outline = outline_in(shape, axes, people)
    if not len(outline := outline[np.isfinite(outline).all(axis=1)]):
        return range(0), range(0), 1
    low, high = np.floor(outline.min(axis=0)).astype(int), np.ceil(outline.max(axis=0)).astype(int)
    height, width = people.shape
    rows = range(max(low[1] - 1, 0), min(high[1] + 1, height))
    columns = range(max(low[0] - 1, 0), min(high[0] + 1, width))
    if people.is_global:
        columns = range(low[0] - 1, min(high[0] + 1, low[0] - 1 + width))
    left, bottom, right, top = shape.bounds
    pixel = math.sqrt((right - left) * (top - bottom) / np.ptp(outline, axis=0).prod())
    cell = min(*(np.diff(own).min() for own in edges), math.sqrt(shape.area) / 4)
    affordable = math.sqrt(_POINTS / max(len(rows) * len(columns), 1))
    wanted = max(min(_PARTS * pixel / cell, affordable), 2 * pixel / cell)
    return columns, rows, min(max(round(wanted), 1), 1000)


def _source_at(pixels: Pixels, x: np.ndarray, y: np.ndarray, lonlat: bool) -> np.ndarray:
    across, up = pixels.lattice.edges()
    x = (x - across[0]) % 360 + across[0] if lonlat else x
    column, row = np.searchsorted(across, x, "right") - 1, np.searchsorted(up, y, "right") - 1
    inside = (column >= 0) & (column < len(across) - 1) & (row >= 0) & (row < len(up) - 1)
    return np.where(inside, pixels.source[row * inside, column * inside], -1)


def _summed(places: list[np.ndarray], amounts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    code, place = pd.factorize(np.concatenate(places))
    return place, np.bincount(code, np.concatenate(amounts), len(place)).astype(float)
