"""The exact kriging mean, by conjugate gradients on exact products."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.solvers.compiling import quick_jit
from stgp.solvers.iterative.blocks import padded, rounded_up
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.iterative.products import Convolution, Direct, OnGrid
from stgp.solvers.iterative.raster import Lattice, Raster, find_lattice
from stgp.solvers.iterative.solver import Iterative, Preconditioner, Product, Readings
from stgp.solvers.iterative.tables import diameter_of
from stgp.solvers.points import Points, distinct_rows

_TOLERANCE = 0.05
_MAX_PAIRS = 1e9  # Of points, for which a product evaluates the kernel.
MAX_STATIONS, _MAX_CELLS = 5000, 4_000_000
_GRID = 4_000_000  # Cells of one product on a calendar.


class OnCalendar(NamedTuple):
    """The arguments of a `Convolution`, after its kernel."""

    readings: OnGrid
    reach: np.ndarray
    lags: np.ndarray


class OnLattice(NamedTuple):
    """The arguments of a `Raster`, after its kernel."""

    lattice: Lattice
    points: Points


Layout = OnCalendar | OnLattice | Points


def plan_mean(known: Points, new: Points, calendar: Calendar | None) -> Layout | None:
    """Lay the readings out for exact products, unless those would take too long."""
    if calendar is not None:
        readings, both = _on_grid(calendar, known), known.join(new)
        length = rounded_up(int(np.ptp(calendar.ticks(both.times))) + 1)
        places = len(readings.places)
        if places <= MAX_STATIONS and places * length <= _MAX_CELLS:
            lags = calendar.step * np.arange(length + 1)
            if places**2 * (1 + length / 50) <= len(known.times) ** 2 / 10:
                return OnCalendar(readings, diameter_of(both.coords), lags)
    count = len(known.times)
    if count * (count + len(new.times) / 8) <= _MAX_PAIRS:
        return known
    lattice = find_lattice(known.join(new))
    return lattice and OnLattice(lattice, known)


def _on_grid(calendar: Calendar, points: Points) -> OnGrid:
    first, site = distinct_rows(points.coords)
    ticks, moment = np.unique(calendar.ticks(points.times), return_inverse=True)
    return OnGrid(padded(points.coords[first]), padded(ticks), site * len(padded(ticks)) + moment)


class Mean(eqx.Module):
    """Each process's kriging mean, which can be evaluated anywhere."""

    products: list[Convolution] | list[Raster] | list[Direct]
    solved: jax.Array  # (n, processes): with each reading's weight.

    def __init__(self, layout: Layout, readings: Readings, preconditioner: Preconditioner) -> None:
        if isinstance(layout, OnCalendar):
            self.products = [Convolution(kernel, *layout) for kernel in readings.kernels]
        elif isinstance(layout, OnLattice):
            self.products = [Raster(kernel, *layout) for kernel in readings.kernels]
        else:
            self.products = [Direct(kernel, layout) for kernel in readings.kernels]
        solver = Iterative(self.products, readings, preconditioner, _TOLERANCE)
        self.solved = readings.weights * solver.solve(readings.values)

    def at(self, points: Points, calendar: Calendar | None) -> np.ndarray:
        """Return (points, processes)."""
        if calendar is None or not isinstance(self.products[0], Convolution):
            return np.asarray(_evaluate(self, points))
        grid, count = _on_grid(calendar, points), len(points.times)
        if len(grid.places) * len(grid.ticks) <= max(_GRID, 4 * count):
            return np.asarray(_evaluate(self, grid._replace(cell=padded(grid.cell))))[:count]
        result = np.empty((count, len(self.products)))
        for rows in np.array_split(np.argsort(points.times, kind="stable"), 2):
            result[rows] = self.at(points.take(rows), calendar)
        return result


@quick_jit
def _evaluate(mean: Mean, targets: OnGrid | Points) -> jax.Array:
    products: Sequence[Product] = mean.products
    pairs = zip(products, mean.solved.T, strict=True)
    return jnp.hstack([product.cross(targets, own[:, None]) for product, own in pairs])
