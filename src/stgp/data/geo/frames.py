"""Where a raster's cells lie. In its own pixel coordinates, cell i spans i to i + 1."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from stgp.data.space import to_degrees, unit_vectors

if TYPE_CHECKING:
    from affine import Affine

_FAR = 0.2  # Earth radii. A curved grid is not continued further than this.


class Lattice(NamedTuple):
    """The rising centres of a grid's columns and rows, which may be rounded, and a cell's size."""

    x: np.ndarray
    y: np.ndarray
    step: tuple[float, float] | None  # None if the centres are not evenly spaced.

    def edges(self) -> list[np.ndarray]:
        if self.step is None:
            return [_along(np.arange(len(c) + 1) - 0.5, np.arange(len(c)), c) for c in self[:2]]
        pairs = zip((self.x, self.y), self.step, strict=True)
        return [c.mean() + step * (np.arange(len(c) + 1) - len(c) / 2) for c, step in pairs]


class Frame(Protocol):
    def locate(self, places: np.ndarray) -> np.ndarray:
        """Turn places (n, 2) in the raster's CRS into (column, row), also beyond its edges."""

    def place(self, pixels: np.ndarray) -> np.ndarray:
        """Undo `locate`."""

    def lattice(self) -> Lattice | None:
        """Return the grid, if its columns and rows follow the axes."""


class AffineFrame(NamedTuple):
    transform: Affine
    shape: tuple[int, int]

    def locate(self, places: np.ndarray) -> np.ndarray:
        return _applied(~self.transform, places)

    def place(self, pixels: np.ndarray) -> np.ndarray:
        return _applied(self.transform, pixels)

    def lattice(self) -> Lattice | None:
        own = self.transform
        if own.b or own.d:
            return None
        y, x = (np.arange(count) + 0.5 for count in self.shape)
        steps = abs(own.a), abs(own.e)
        return Lattice(np.sort(own.a * x + own.c), np.sort(own.e * y + own.f), steps)


class AxesFrame(NamedTuple):
    """Cells whose centres are given for each column and row. They meet halfway."""

    x: np.ndarray
    y: np.ndarray

    def locate(self, places: np.ndarray) -> np.ndarray:
        pairs = zip(places.T, self, strict=True)
        return np.column_stack([_along(v, axis, np.arange(len(axis)) + 0.5) for v, axis in pairs])

    def place(self, pixels: np.ndarray) -> np.ndarray:
        pairs = zip(pixels.T, self, strict=True)
        return np.column_stack([_along(v, np.arange(len(axis)) + 0.5, axis) for v, axis in pairs])

    def lattice(self) -> Lattice:
        axes = [np.sort(axis) for axis in self]
        even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in axes]
        steps = [float(axis[1] - axis[0]) for axis in even]
        off = max(np.abs(a - e).max() / s for a, e, s in zip(axes, even, steps, strict=True))
        if off > 0.1:
            return Lattice(axes[0], axes[1], None)
        return Lattice(axes[0], axes[1], (steps[0], steps[1]))


class CurvedFrame:
    """Cells that each have a longitude and a latitude, as a model's or a swath's do."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        self._points = unit_vectors(np.column_stack([lon.ravel(), lat.ravel()]))
        sheet, self._shape = self._points.reshape(*lon.shape, 3), lon.shape
        sides = [np.gradient(sheet, axis=axis).reshape(-1, 3) for axis in (1, 0)]
        self._sides = np.stack(sides, axis=2)  # (cells, 3, 2)
        self._known = np.flatnonzero(np.isfinite(self._sides + self._points[..., None]).all((1, 2)))
        self._tree = KDTree(self._points[self._known], compact_nodes=False, balanced_tree=False)

    def locate(self, places: np.ndarray) -> np.ndarray:
        points = unit_vectors(np.nan_to_num(places))
        distance, nearest = self._tree.query(points)
        cell = self._known[nearest]
        one, other = self._sides[cell].transpose(2, 0, 1)
        normal, gap = np.cross(one, other), points - self._points[cell]
        with np.errstate(invalid="ignore", divide="ignore"):
            parts = [np.sum(np.cross(*p) * normal, axis=1) for p in ((gap, other), (one, gap))]
            offsets = np.column_stack(parts) / np.sum(normal**2, axis=1, keepdims=True)
        pixels = np.column_stack(np.divmod(cell, self._shape[1])[::-1]) + 0.5 + offsets
        pixels[(distance > _FAR) | np.isnan(places).any(axis=1)] = np.nan
        return pixels

    def place(self, pixels: np.ndarray) -> np.ndarray:
        whole = np.clip(pixels.astype(int), 0, np.array(self._shape[::-1]) - 1)
        cell = whole[:, 1] * self._shape[1] + whole[:, 0]
        offsets = np.einsum("nij,nj->ni", self._sides[cell], pixels - whole - 0.5)
        return to_degrees(self._points[cell] + offsets)

    def lattice(self) -> None:
        return None


def _applied(own: Affine, points: np.ndarray) -> np.ndarray:
    x, y = points.T
    return np.column_stack([x * own.a + y * own.b + own.c, x * own.d + y * own.e + own.f])


def _along(values: np.ndarray, known: np.ndarray, results: np.ndarray) -> np.ndarray:
    """Interpolate, and go on straight beyond both ends. `known` rises or falls."""
    if known[0] > known[-1]:
        known, results = known[::-1], results[::-1]
    at = np.clip(np.searchsorted(known, values, side="right") - 1, 0, len(known) - 2)
    slope = (results[at + 1] - results[at]) / (known[at + 1] - known[at])
    return results[at] + (values - known[at]) * slope
