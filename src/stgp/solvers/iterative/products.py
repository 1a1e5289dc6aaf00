"""Exact products with one process's covariance."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from stgp.kernels import Kernel
from stgp.solvers.dense import cross_covariance
from stgp.solvers.iterative.tables import Table, tabulate
from stgp.solvers.points import Points
from stgp.solvers.vecchia.chunks import gather

_PAIRS = 1 << 16  # Held at once.
_ROWS = 8  # Of a held matrix, that are evaluated at once.
_RANK, _SAMPLED_LAGS = 20, 60


def _in_batches(function: Callable[[jax.Array], jax.Array], count: int, size: int) -> jax.Array:
    """Join ``function(row numbers)`` over `count` rows, about `size` at a time."""
    size = max(1, min(size, count))
    rows = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    return jax.lax.collapse(jax.lax.map(function, rows), 0, 2)[:count]


class Direct(eqx.Module):
    """Evaluates the kernel for every pair of points, in each product."""

    kernel: Kernel
    points: Points

    def among_readings(self, columns: jax.Array) -> jax.Array:
        return self.cross(self.points, columns)

    def cross(self, targets: Points, columns: jax.Array) -> jax.Array:
        def product(rows: jax.Array) -> jax.Array:
            some = jax.tree.map(jnp.asarray, targets).take(rows)
            return cross_covariance(self.kernel, some, self.points) @ columns

        return _in_batches(product, len(targets.times), _PAIRS // len(columns))


class Held(eqx.Module):
    """Holds the covariance of some cells with the readings among them, for many products."""

    matrix: jax.Array
    cell: jax.Array  # Of each reading.

    def __init__(self, kernel: Kernel, cells: Points, cell: np.ndarray, dtype: DTypeLike) -> None:
        cells, self.cell = jax.tree.map(jnp.asarray, cells), jnp.asarray(cell)
        known = cells.take(self.cell)

        def some(rows: jax.Array) -> jax.Array:
            return cross_covariance(kernel, cells.take(rows), known).astype(dtype)

        count = len(cells.times)
        self.matrix = _in_batches(some, count + -count % _ROWS, _ROWS)

    def among_readings(self, columns: jax.Array) -> jax.Array:
        return self.cross(self.cell, columns)

    def cross(self, targets: jax.Array, columns: jax.Array) -> jax.Array:
        return gather(self.matrix @ columns.astype(self.matrix.dtype), targets)


class OnGrid(NamedTuple):
    """Points among the cells of some places by some steps of a calendar."""

    places: np.ndarray
    ticks: np.ndarray
    cell: np.ndarray


class Convolution(eqx.Module):
    """On a calendar, a kernel is a short sum of functions of distance times functions of the lag.

    The product with each of those is a convolution in time, and a matrix product in space.
    """

    readings: OnGrid
    tables: list[Table]
    spectra: list[jax.Array]  # (rank, frequencies)

    def __init__(
        self, kernel: Kernel, readings: OnGrid, reach: np.ndarray, lags: np.ndarray
    ) -> None:
        """`lags` are all those of the calendar, from 0."""
        sample = np.append(0, np.geomspace(1, len(lags) - 1, _SAMPLED_LAGS).round().astype(int))
        self.readings, self.tables, self.spectra = readings, [], []
        for table in tabulate(kernel, jnp.asarray(reach), jnp.asarray(lags)):
            shapes = jnp.linalg.svd(table.values[:, sample], full_matrices=False)[0][:, :_RANK]
            by_lag = shapes.T @ table.values
            self.tables.append(Table(table.warps, table.least, shapes))
            self.spectra.append(jnp.fft.rfft(jnp.hstack([by_lag, by_lag[:, -2:0:-1]])).real)

    def among_readings(self, columns: jax.Array) -> jax.Array:
        return self.cross(self.readings, columns)

    def cross(self, targets: OnGrid, columns: jax.Array) -> jax.Array:
        (stations, ticks, cell), count = self.readings, columns.shape[1]
        length, (station, moment) = 2 * self.spectra[0].shape[1] - 2, jnp.divmod(cell, len(ticks))
        series = jnp.zeros((len(stations), count, length))
        waves = jnp.fft.rfft(series.at[station, :, jnp.asarray(ticks)[moment]].add(columns))
        convolved = [
            jax.lax.map(lambda s: jnp.fft.irfft(waves * s, length)[..., targets.ticks], spectra)
            for spectra in self.spectra
        ]

        def product(rows: jax.Array) -> jax.Array:
            places = jnp.asarray(targets.places)[rows]
            first, *rest = (
                jnp.einsum("psr,rskt->ptk", table.between(places, jnp.asarray(stations)), own)
                for table, own in zip(self.tables, convolved, strict=True)
            )
            return sum(rest, first)

        grid = _in_batches(product, len(targets.places), _PAIRS // (4 * len(stations)))
        return grid.reshape(-1, count)[targets.cell]
