"""Look up a raster's values at many places, reading only the windows that hold some."""

from typing import NamedTuple

import numpy as np

from stgp.data.geo.crs import is_degrees
from stgp.data.geo.raster import Raster
from stgp.data.space import KM_PER_DEGREE

_SIDE, _CELLS = 1024, 2**21  # Of a window, without its margin.
_LARGEST_CIRCLE = 3000**2  # The cells of the square around it.
_CHUNK = 2_000_000  # Places


class Found(NamedTuple):
    values: np.ndarray
    is_inside: np.ndarray


def values_at(
    raster: Raster,
    places: np.ndarray,
    crs: str | None,
    steps: np.ndarray | None = None,
    method: str = "nearest",
    radius: float | None = None,
) -> Found:
    """Look up each place. One outside the raster, on nodata or with the step -1 gets NaN."""
    values, is_inside = np.full(len(places), np.nan), np.zeros(len(places), bool)
    steps = np.zeros(len(places), int) if steps is None else steps
    for start in range(0, len(places), _CHUNK):
        own = raster.own(places[start : start + _CHUNK], crs)
        pixels = raster.frame.locate(own)
        if raster.is_global:  # Rounding may leave a gap at the seam.
            pixels[:, 0] %= raster.shape[1]
        inside = ((pixels >= 0) & (pixels < raster.shape[::-1])).all(axis=1)
        is_inside[start : start + _CHUNK] = inside
        if not len(used := np.flatnonzero(inside & (steps[start : start + _CHUNK] >= 0))):
            continue
        rows, axes = start + used, None
        if radius is not None:
            axes = _circles(raster, places[rows], crs or raster.crs, own[used], radius)
        values[rows] = _by_window(raster, pixels[used], steps[rows], method, axes)
    return Found(values, is_inside)


def _circles(
    raster: Raster, places: np.ndarray, crs: str | None, centres: np.ndarray, radius: float
) -> np.ndarray:
    """Return the pixels (n, 2, 2) that a radius to the east and one to the north span."""
    reach = np.full(places.shape, float(radius))
    if is_degrees(crs):
        reach /= KM_PER_DEGREE
        reach[:, 0] /= np.cos(np.radians(places[:, 1]))
    axes = np.empty((len(places), 2, 2))
    for axis, direction in enumerate(np.eye(2)):
        ends = [raster.own(places + sign * reach * direction / 2, crs) for sign in (1, -1)]
        for end in ends if is_degrees(raster.crs) else ():
            end[:, 0] -= 360 * np.round((end[:, 0] - centres[:, 0]) / 360)
        axes[:, :, axis] = raster.frame.locate(ends[0]) - raster.frame.locate(ends[1])
    across = 2 * np.linalg.norm(axes, axis=2)
    if not (across.prod(axis=1).max() <= _LARGEST_CIRCLE and across.max() <= 20_000):
        unit = "km" if is_degrees(crs) else "the coordinates' units"
        raise ValueError(
            f"A radius of {radius:g}, in {unit}, spans {np.nanmax(across):,.0f} of the raster's "
            "cells, which is too many. Check its units, or coarsen the raster."
        )
    return axes


def _by_window(
    raster: Raster, pixels: np.ndarray, steps: np.ndarray, method: str, axes: np.ndarray | None
) -> np.ndarray:
    height, width = raster.shape
    across = width if raster.is_striped else min(width, _SIDE)
    down = min(height, max(1, _CELLS // across) if raster.is_striped else _SIDE)
    margins = np.full((len(pixels), 2), int(method == "bilinear"))
    if axes is not None:
        margins = np.ceil(np.linalg.norm(axes, axis=2)).astype(int) + 1
    area = np.prod(np.array([across, down]) + 2 * margins.max(axis=0))
    cells = pixels.astype(int)
    parts = steps // max(1, _CELLS // area), cells[:, 1] // down, cells[:, 0] // across
    window = np.ravel_multi_index(parts, [part.max() + 1 for part in parts])
    order, values = np.argsort(window, kind="stable"), np.empty(len(pixels))
    for own in np.split(order, np.flatnonzero(np.diff(window[order])) + 1):
        low, high = (cells[own] - margins[own]).min(axis=0), (cells[own] + margins[own]).max(axis=0)
        moments = slice(steps[own].min(), steps[own].max() + 1)
        cutout = raster.window(moments, range(low[1], high[1] + 1), range(low[0], high[0] + 1))
        step, (column, row), local = steps[own] - moments.start, (cells[own] - low).T, pixels[own]
        found = cutout[step, row, column]
        if method == "bilinear":
            found = _bilinear(cutout, step, local - low, found)
        elif axes is not None:
            found = _means(cutout, step, local - low, axes[own], found)
        values[own] = found
    return values


def _bilinear(
    cutout: np.ndarray, step: np.ndarray, pixels: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """Interpolate. As in GDAL, neighbours without data are skipped if the cell itself has data."""
    corner, fraction = np.divmod(pixels - 0.5, 1)
    total, weights = np.zeros((2, len(pixels)))
    for shift in np.ndindex(2, 2):
        column, row = (corner.astype(int) + shift).T
        value, weight = cutout[step, row, column], np.where(shift, fraction, 1 - fraction).prod(1)
        total += weight * np.nan_to_num(value)
        weights += weight * ~np.isnan(value)
    return np.divide(total, weights, out=nearest.copy(), where=~np.isnan(nearest))


def _means(
    cutout: np.ndarray, step: np.ndarray, pixels: np.ndarray, axes: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """Average the cells whose centres lie in each ellipse, from running sums along the rows."""
    running = np.zeros((2, *cutout.shape[:2], cutout.shape[2] + 1))
    for sums, values in zip(running, (np.nan_to_num(cutout), ~np.isnan(cutout)), strict=True):
        np.cumsum(values, axis=2, out=sums[..., 1:])
    height = np.linalg.norm(axes[:, 1], axis=1)
    slant = np.sum(axes[:, 0] * axes[:, 1], axis=1) / height**2
    width = np.abs(np.linalg.det(axes)) / height
    total, reach = np.zeros((2, len(pixels))), int(np.ceil(height.max()))
    for shift in range(-reach, reach + 1):
        row = pixels[:, 1].astype(int) + shift
        down = row + 0.5 - pixels[:, 1]
        at = np.flatnonzero(np.abs(down) <= height)
        half = width[at] * np.sqrt(1 - (down[at] / height[at]) ** 2)
        middle = pixels[at, 0] + slant[at] * down[at] - 0.5
        first, last = np.ceil(middle - half).astype(int), np.floor(middle + half).astype(int)
        own = step[at], row[at]
        total[:, at] += running[:, *own, last + 1] - running[:, *own, first]
    return np.divide(total[0], total[1], out=nearest.copy(), where=total[1] > 0)
