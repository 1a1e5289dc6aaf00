"""Exact products for points on a regular lattice, such as a satellite's pixels."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.points import Points

_MAX_CELLS, _AXES = 2_000_000, 3  # XLA transforms no more axes at once.
_ROUNDING = 2e-3  # Of a step. Files give coordinates to a few decimals.


class Lattice(NamedTuple):
    """A regular grid, whose axes are those of the coordinates and then time."""

    origin: np.ndarray
    step: np.ndarray
    circles: tuple[int, ...]  # The lengths, round which no offset between two points wraps.

    def cells(self, points: Points) -> tuple[jax.Array, ...]:
        return tuple(jnp.rint((jnp.column_stack(points) - self.origin) / self.step).astype(int).T)


def find_lattice(points: Points) -> Lattice | None:
    """Find a lattice of moderate size on which all the points lie. It may have gaps."""
    axes = [np.unique(axis) for axis in np.column_stack(points).T]
    steps, counts = [], []
    for values in axes:
        span, gaps = np.ptp(values), np.diff(values)
        gaps = gaps[gaps > 1e-9 * span]
        count = np.rint(gaps / gaps.min(initial=np.inf)).sum()
        step = span / count if count else 1.0
        ticks = (values - values[0]) / step
        if np.abs(ticks - np.rint(ticks)).max() > _ROUNDING:
            return None
        steps.append(step)
        counts.append(int(count))
    if math.prod(count + 1 for count in counts) > _MAX_CELLS or np.count_nonzero(counts) > _AXES:
        return None
    circles = tuple(fft.next_fast_len(2 * count + 1, real=True) for count in counts)
    return Lattice(np.array([values[0] for values in axes]), np.array(steps), circles)


class Raster(eqx.Module):
    """On a lattice, a product with the covariance is a convolution."""

    lattice: Lattice
    points: Points
    spectrum: jax.Array

    def __init__(self, kernel: Kernel, lattice: Lattice, points: Points) -> None:
        self.lattice, self.points = lattice, points
        ticks = np.ix_(*(length * np.fft.fftfreq(length) for length in lattice.circles))
        *offsets, lag = (own * step for own, step in zip(ticks, lattice.step, strict=True))
        covariance = jnp.broadcast_to(at_offsets(kernel, offsets, lag), lattice.circles)
        self.spectrum = self._transform(covariance)

    def among_readings(self, columns: jax.Array) -> jax.Array:
        return self.cross(self.points, columns)

    def cross(self, targets: Points, columns: jax.Array) -> jax.Array:
        lattice = self.lattice

        def product(column: jax.Array) -> jax.Array:
            grid = jnp.zeros(lattice.circles).at[lattice.cells(self.points)].add(column)
            convolved = jnp.fft.irfftn(self.spectrum * self._transform(grid), self._shape)
            return convolved.reshape(lattice.circles)[lattice.cells(targets)]

        return jax.lax.map(product, columns.T).T

    @property
    def _shape(self) -> list[int]:
        """Without the axes that have one point."""
        return [length for length in self.lattice.circles if length > 1] or [1]

    def _transform(self, grid: jax.Array) -> jax.Array:
        return jnp.fft.rfftn(grid.reshape(self._shape))
