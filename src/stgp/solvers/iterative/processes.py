"""Approximations to one process on a set of cells, which give draws and products with it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from stgp.kernels import Kernel
from stgp.solvers.iterative.bases import Basis, Circle, band_edges, circle_length
from stgp.solvers.iterative.blocks import Blocks, plan_blocks
from stgp.solvers.iterative.factors import Root, extend
from stgp.solvers.iterative.tables import diameter_of, transformed
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.chunks import gather, scatter_add
from stgp.solvers.white_noise import standard_normal

NEIGHBORS = 96  # Of a Vecchia block of a noiseless field.
WAVES = 4  # Random frequencies in each band.
_TICKS = 1024, 8192  # The least and the most, over the span of irregular times.


class Spectral(eqx.Module):
    """A Vecchia factor in space for each band in time. Cells are slots by times, flattened.

    It is found in double precision, and applied in that of `dtype`.
    """

    basis: Basis
    root: Root
    scale: jax.Array
    vectors: jax.Array | None
    cell: jax.Array  # Of each reading.

    def __init__(
        self, kernel: Kernel, blocks: Blocks, basis: Basis, cell: np.ndarray, dtype: DTypeLike
    ) -> None:
        scale, matrices, self.vectors = basis.spectrum(kernel)
        self.basis, self.scale, self.cell = basis, scale.astype(dtype), jnp.asarray(cell)
        self.root = Root(blocks, matrices(blocks.points), dtype)

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """Draw (cells, count)."""
        shape = len(self.scale), self._slots, self.scale.shape[1] * count
        white = standard_normal(key, shape).astype(self.scale.dtype)
        return self._to_cells(self.root.color(self.basis.band, white))

    def among_readings(self, columns: jax.Array) -> jax.Array:
        return self.cross(self.cell, columns)

    def cross(self, targets: jax.Array, columns: jax.Array) -> jax.Array:
        columns = columns.astype(self.scale.dtype)
        cells = jnp.zeros_like(columns, shape=(self._slots * self.basis.times, columns.shape[1]))
        series = scatter_add(cells, self.cell, columns).reshape(self._slots, self.basis.times, -1)
        coefficients = self.basis.analyze(self.vectors, series)
        correlated = self.root.correlate(self.basis.band, self._scaled(coefficients))
        return gather(self._to_cells(correlated), targets)

    @property
    def _slots(self) -> int:
        return len(self.root.sets) * self.root.conditionals.lower.shape[-1]

    def _scaled(self, values: jax.Array) -> jax.Array:
        count = values.shape[2] // self.scale.shape[1]
        return jnp.repeat(self.scale, count, axis=1)[:, None] * values

    def _to_cells(self, coefficients: jax.Array) -> jax.Array:
        series = self.basis.synthesize(self.vectors, self._scaled(coefficients))
        return jax.lax.collapse(series, 0, 2)


class WavesPlan(eqx.Module):
    """Points at any times, for `Waves`."""

    blocks: Blocks  # Of their distinct places.
    slot: np.ndarray  # Of each point.
    times: np.ndarray  # Those that are distinct.
    moment: np.ndarray
    circle: Circle

    def __init__(self, points: Points, guide: Kernel, resolution: float) -> None:
        """`resolution` is the shortest lag that matters."""
        first, site = distinct_rows(points.coords)
        self.blocks = plan_blocks(Points(points.coords[first], np.zeros(len(first))), 0, NEIGHBORS)
        self.slot = self.blocks.slots()[site]
        self.times, self.moment = np.unique(points.times - points.times.min(), return_inverse=True)
        ticks = 1 << math.ceil(math.log2(np.clip(self.times[-1] / resolution, *_TICKS)))
        # A kernel that needs a longer circle is smooth, so it can do with longer steps.
        coarse = circle_length(guide, _TICKS[0], self.times[-1] / _TICKS[0], 64) / (2 * _TICKS[0])
        length = min(2 * ticks * int(coarse), 4 * _TICKS[1])
        step = 2 * coarse * self.times[-1] / length
        self.circle = Circle(diameter_of(points.coords), np.asarray(step), length)


class Waves(eqx.Module):
    """Spatial fields times sines and cosines, whose frequencies are drawn from the spectrum.

    Every draw has new frequencies, so the draws have the kernel's covariance at every lag. A
    conditioning set in space and time would lose a place's correlation over long lags.
    """

    kernel: Kernel
    plan: WavesPlan

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """Draw (points, count)."""
        plan, circle = self.plan, self.plan.circle
        power = circle.variances(self.kernel) * circle.multiplicity / circle.length
        below, tables = jnp.append(0.0, jnp.cumsum(power)), circle.tables(self.kernel)
        edges = below[band_edges(circle.frequencies)]

        def add_band(band: jax.Array, total: jax.Array) -> jax.Array:
            wave_key, field_key = jax.random.split(jax.random.fold_in(key, band))
            share = (edges[band + 1] - edges[band]) / WAVES
            quantile = jnp.arange(WAVES)[:, None] + jax.random.uniform(wave_key, (WAVES, count))
            number = jnp.searchsorted(below[1:], edges[band] + share * quantile)
            phase = plan.times[:, None, None] * number * (math.tau / (circle.length * circle.step))
            own = [transformed(t, lambda values: values[:, band, None]) for t in tables.tables]
            matrices = tables._replace(tables=own).matrices(plan.blocks.points)
            nothing = jnp.zeros((1, 0, 2 * WAVES * count), jnp.float32)
            fields = extend(plan.blocks, matrices, np.zeros(1, int), nothing, share**0.5, field_key)
            waves = jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], axis=1)
            fields = gather(fields[0].reshape(-1, 2 * WAVES, count), plan.slot)
            return total + (gather(waves, plan.moment) * fields).sum(axis=1)

        return jax.lax.fori_loop(0, len(edges) - 1, add_band, jnp.zeros((len(plan.slot), count)))
