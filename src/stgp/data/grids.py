"""Tables of places to predict at: grids, and points inside polygons."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table, require_columns
from stgp.data.space import EARTH_RADIUS, Space

_MAX_CELLS = 20_000_000
_KM_PER_DEGREE = EARTH_RADIUS * math.pi / 180


def grid(
    around: pd.DataFrame,
    coords: Sequence[str],
    *,
    spacing: float,
    margin: float = 0.0,
    lonlat: bool | None = None,
) -> pd.DataFrame:
    """Return the centres of square cells that cover the range of a table's places.

    `spacing` and `margin` are in km if the coordinates are degrees, and otherwise in their units.
    The result has `coords` and each cell's ``area``. For times, cross it with a table of them.
    """
    around = as_table(around)
    require_columns(around, coords)
    space = Space.learn(around, _pair(coords), lonlat)
    places = space.read(around)
    if space.center is not None and np.ptp(places[:, 0]) > 180:  # Across the date line, perhaps.
        places[:, 0] = (places[:, 0] - space.center[0] + 180) % 360 - 180 + space.center[0]
    cells = _Lattice(space, places, spacing, margin).cells()
    if len(cells) == 1 and np.ptp(places, axis=0).any():
        message = f"A spacing of {spacing:g} ({space.unit}) gives a single cell. Check its units."
        warn(message)
    return cells


def points_in_polygons(
    polygons: Any, coords: Sequence[str], *, spacing: float, lonlat: bool | None = None
) -> pd.DataFrame:
    """Return the cells of one grid that lie in each polygon, with its label in ``polygon``.

    `polygons` maps labels to shapes, as a dict or a GeoSeries does. A shape is an array of
    vertices (x or longitude first), a GeoJSON Polygon or MultiPolygon, or a shapely geometry. The
    other arguments are those of `grid`. A polygon that holds no centre gets a finer grid.
    """
    if not hasattr(polygons, "items") or hasattr(polygons, "columns") or not len(polygons):
        raise TypeError(
            "polygons must map labels to shapes, like frame.set_index('name').geometry."
        )
    if isinstance(polygons, dict) and isinstance(polygons.get("type"), str):
        raise TypeError(
            "polygons must map labels to shapes. From a FeatureCollection, make "
            "{f['properties']['name']: f for f in collection['features']}."
        )
    shapes = [(label, _rings(label, shape)) for label, shape in polygons.items()]
    corners = np.vstack([ring for _, parts in shapes for rings in parts for ring in rings])
    space = Space.learn(pd.DataFrame(0.0, [0], _pair(coords)), _pair(coords), lonlat)
    space.read(pd.DataFrame(corners, columns=space.columns))
    shared, tables = _Lattice(space, corners, spacing), []
    for label, parts in shapes:
        outline = np.vstack([rings[0] for rings in parts])
        for lattice in _finer(shared, outline):
            cells = lattice.cells(outline)
            if (inside := _inside(parts, cells[list(space.columns)].to_numpy())).any():
                break
        else:
            raise ValueError(f"Polygon {label!r} has no area. Remove it.")
        tables.append(cells[inside].assign(polygon=pd.Series([label] * len(cells))))
    return pd.concat(tables, ignore_index=True)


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
        middle, unit = (places.min(axis=0) + places.max(axis=0)) / 2, np.ones(2)
        if space.lonlat:
            unit = _KM_PER_DEGREE * np.array([math.cos(math.radians(middle[1])), 1])
        self.space, self.spacing, self._middle = space, spacing, middle
        self._step, extent = spacing / unit, np.ptp(places, axis=0) * unit + 2 * margin
        self._counts = np.maximum(np.ceil(extent / spacing - 1e-9), 1)
        self._refuse_many(self._counts.max())

    def cells(self, within: np.ndarray | None = None) -> pd.DataFrame:
        """Return all the cells, or those in the range of some places."""
        axes = []
        for axis, count in enumerate(self._counts):
            values = self._middle[axis] + self._step[axis] * (np.arange(count) - (count - 1) / 2)
            if within is not None:
                values = values[
                    (values >= within[:, axis].min()) & (values <= within[:, axis].max())
                ]
            axes.append(values)
        self._refuse_many(len(axes[0]) * len(axes[1]))
        x, y = (values.ravel() for values in np.meshgrid(*axes))
        area = np.full(len(x), float(self.spacing) ** 2)
        if self.space.lonlat:
            area *= np.cos(np.radians(y)) / math.cos(math.radians(self._middle[1]))
        return pd.DataFrame(dict(zip((*self.space.columns, "area"), (x, y, area), strict=True)))

    def _refuse_many(self, count: float) -> None:
        if count > _MAX_CELLS:
            raise ValueError(
                f"A spacing of {self.spacing:g} ({self.space.unit}) gives {count:,.0f} cells or "
                f"more, and at most {_MAX_CELLS:,} are made. Check its units."
            )


def _finer(shared: _Lattice, outline: np.ndarray) -> Iterator[_Lattice]:
    yield shared
    size = np.ptp(outline, axis=0).max() * (_KM_PER_DEGREE if shared.space.lonlat else 1)
    for across in (3, 30, 1000) if size else ():
        yield _Lattice(shared.space, outline, size / across)


def _inside(parts: list[list[np.ndarray]], points: np.ndarray) -> np.ndarray:
    """Count the edges to the right of each point. One on a shared border lies in one polygon."""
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


def _rings(label: Any, shape: Any) -> list[list[np.ndarray]]:
    """Return a shape's parts, each as its outline and then its holes."""
    shape = getattr(shape, "__geo_interface__", shape)
    try:
        parts = [[shape]]
        if isinstance(shape, Mapping):
            shape = shape.get("geometry", shape)
            parts = {"Polygon": [shape["coordinates"]], "MultiPolygon": shape["coordinates"]}[
                shape["type"]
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


def _pair(coords: Sequence[str]) -> tuple[str, str]:
    if isinstance(coords, str) or len(coords) != 2 or {"area", "polygon"} & {*coords}:
        raise ValueError(f"coords must name two columns, like ('lon', 'lat'), not {coords!r}.")
    return coords[0], coords[1]
