"""Boundaries on a map, and polygons that are filled by their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from stgp.data.geo.crs import note_unknown, reprojected
from stgp.data.geo.geometry import crs_of
from stgp.data.geo.globe import jumps, narrowest
from stgp.data.geo.libraries import need
from stgp.data.geo.shapes import Shapes, polygon_in, read_shapes
from stgp.results.axes import Axes as Placement

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

Painter: TypeAlias = Callable[["Axes", np.ndarray, dict[str, Any]], "ScalarMappable"]


def outlines(boundaries: Shapes, placement: Placement, middle: float) -> list[np.ndarray]:
    """Return lines in the map's coordinates, on the side of the date line that its `middle` is."""
    shapely = need("shapely", "boundaries=")
    geometry = read_shapes(boundaries, "boundaries").geometry
    crs = crs_of(geometry)
    if not isinstance(boundaries, dict):
        note_unknown(("the boundaries", crs), ("the map", placement.system))
    parts = shapely.get_parts(shapely.get_parts(geometry.array))
    parts = np.concatenate([parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)])
    lines = []
    for part in parts[shapely.length(parts) > 0]:
        line = shapely.get_coordinates(part)
        if crs != placement.system:  # A straight edge will curve.
            line = shapely.get_coordinates(shapely.segmentize(part, part.length / 100))
        line = reprojected(line, crs, placement.system)
        if placement.lonlat and np.isfinite(line).all():
            line[:, 0] -= np.cumsum(jumps(np.diff(line[:, 0], prepend=line[0, 0])))
            line[:, 0] -= 360 * np.round((line[:, 0].mean() - middle) / 360)
        lines.append(line)
    return lines


def draw_outlines(axis: Axes, lines: list[np.ndarray]) -> None:
    """Draw dark lines with a light rim, which show on any colour. They do not widen the map."""
    from matplotlib.collections import LineCollection  # Slow to import.

    for color, width in (("white", 1.3), ("black", 0.5)) if lines else ():
        axis.add_collection(LineCollection(lines, colors=color, linewidths=width), autolim=False)


def polygon_painter(table: pd.DataFrame, placement: Placement) -> tuple[np.ndarray, Painter]:
    """Return the corners (2, 2) of the rows' polygons, and what fills them."""
    from matplotlib.collections import PathCollection  # Slow to import.
    from matplotlib.path import Path

    shapely, geometry = need("shapely", "A map"), read_shapes(table, "the prediction").geometry
    if geometry.to_wkb().duplicated().any():
        raise ValueError("Some polygons have several rows. Aggregate by the polygons alone.")
    crs = crs_of(geometry)
    shapes = [polygon_in(label, one, crs, placement.system) for label, one in geometry.items()]
    # Normalised holes run the other way round, which makes matplotlib leave them empty.
    parts, owner = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    ranges = shapely.bounds(parts)[:, ::2].T
    shifts = np.outer(narrowest(*ranges) * placement.lonlat, [1, 0])
    paths = []
    for part, shift in zip(parts, shifts, strict=True):
        rings = (shapely.get_coordinates(ring) + shift for ring in shapely.get_rings(part))
        paths.append(Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)))
    vertices = np.vstack([path.vertices for path in paths])

    def paint(axis: Axes, values: np.ndarray, style: dict[str, Any]) -> ScalarMappable:
        filled = PathCollection(paths, array=values[owner], cmap=style["cmap"], edgecolors="white")
        filled.set(linewidth=0.3, clim=(style.get("vmin"), style.get("vmax")))
        axis.add_collection(filled)
        axis.autoscale_view()
        return filled

    return np.array([vertices.min(axis=0), vertices.max(axis=0)]).T, paint
