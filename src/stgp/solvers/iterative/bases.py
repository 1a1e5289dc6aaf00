"""Bases in time, in which a stationary field's coefficients are nearly independent spatial fields.

Each coefficient has its exact variance. Those of one band, an octave of frequencies, share their
spatial correlation. So the approximation is exact at any one place, and for a separable kernel.
Bands are cut into strips of equal width, and coefficients are held as (strips, places, columns).
"""

import abc
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.iterative.blocks import padded, rounded_up
from stgp.solvers.iterative.factors import Matrices
from stgp.solvers.iterative.tables import Table, tabulate, transformed
from stgp.solvers.points import Points
from stgp.solvers.vecchia.neighbors import evaluate_kernel

_STRIPS = 32
_JITTER, _TABLE_JITTER = 1e-9, 1e-6  # Shares of the variance. The second covers interpolation.
_FEW_TIMES, _MOST_TIMES = 5, 2000  # Eigenvectors serve below the first, and never above the second.
MARGIN = 24  # The steps before and after a map from which it learns.
_MOST_FILTERED, _FILTERED_CELLS = 400, 1_500_000  # Coefficients of a place, and of all.
_WIDE = 2  # Octaves in a band of a few times.
_SPARSE = 8  # Steps for each time.
_NEGATIVE = 1e-4  # The share of a circle's spectrum that may be below zero.
_WRAPPED = 0.02  # The share by which a short circle may change a variance: of a row, or of a mean.


def band_edges(count: int, octaves: int = 1) -> np.ndarray:
    powers = 2 ** np.arange(0, count.bit_length() + octaves, octaves)
    return np.unique(np.minimum([0, *powers], count))


def band_members(count: int, octaves: int = 1) -> np.ndarray:
    """Return which coefficients each band has, (bands, count)."""
    edges, number = band_edges(count, octaves), np.arange(count)
    return (edges[:-1, None] <= number) & (number < edges[1:, None])


def cut_into_strips(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each strip's band, and its coefficients (strips, width), padded with `count`."""
    width, band, strips = math.ceil(count / _STRIPS), [], []
    for number, (start, stop) in enumerate(pairwise(band_edges(count))):
        own = np.append(np.arange(start, stop), np.full((start - stop) % width, count))
        strips.append(own.reshape(-1, width))
        band += [number] * len(strips[-1])
    return np.array(band), np.vstack(strips)


class Spectrum(NamedTuple):
    """One kernel in a basis."""

    scale: jax.Array  # (strips, width): each coefficient's standard deviation.
    matrices: Callable[[Points], Matrices]  # The bands' correlations among the points in slots.
    vectors: jax.Array | None = None  # (times, strips, width), if they depend on the kernel.

    def scale_columns(self, spread: jax.Array) -> jax.Array:
        """Return the scale for k draws, each times its `spread`: (strips, 1, width * k)."""
        return (self.scale[..., None] * spread).reshape(len(self.scale), 1, -1)


class Basis(eqx.Module):
    """A transform between series (places, times, k) and coefficients (strips, places, columns)."""

    @property
    @abc.abstractmethod
    def band(self) -> np.ndarray:
        """The band of each strip."""

    @property
    @abc.abstractmethod
    def times(self) -> int:
        """The length of a series, with any padding."""

    @abc.abstractmethod
    def spectrum(self, kernel: Kernel) -> Spectrum: ...

    @abc.abstractmethod
    def synthesize(self, vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def analyze(self, vectors: jax.Array | None, series: jax.Array) -> jax.Array:
        """The transpose of `synthesize`, which undoes it."""


class Single(Basis):
    """No calendar. Each place is one point, which may have a time of its own."""

    @property
    def band(self) -> np.ndarray:
        return np.zeros(1, int)

    @property
    def times(self) -> int:
        return 1

    def spectrum(self, kernel: Kernel) -> Spectrum:
        variance = kernel(0.0) + 1e-200

        def correlations(points: Points, slots: jax.Array) -> jax.Array:
            matrix = covariance_among(kernel, points, slots) / variance
            return (matrix + _JITTER * jnp.eye(len(slots)))[None]

        return Spectrum(
            jnp.sqrt(variance).reshape(1, 1), lambda points: lambda at: correlations(points, at)
        )

    def synthesize(self, vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array:
        return coefficients[0][:, None]

    def analyze(self, vectors: jax.Array | None, series: jax.Array) -> jax.Array:
        return series[:, 0][None]


def covariance_among(kernel: Kernel, points: Points, slots: jax.Array) -> jax.Array:
    offsets = [axis[:, None] - axis for axis in jnp.asarray(points.coords)[slots].T]
    if not len(points.times):  # XLA then evaluates the kernel's part in time only once.
        return at_offsets(kernel, offsets, 0.0)
    times = jnp.asarray(points.times)[slots]
    return at_offsets(kernel, offsets, times[:, None] - times)


class Eigenvectors(Basis):
    """The eigenvectors of a place's covariance in time: for few or sparse times, or slow decay."""

    reach: np.ndarray
    lags: np.ndarray
    entry: np.ndarray  # (times, times): in the lags. Padding has one beyond them.

    def __init__(self, ticks: np.ndarray, step: float, reach: np.ndarray) -> None:
        lags, entry = np.unique(np.abs(ticks[:, None] - ticks), return_inverse=True)
        self.reach, self.lags = reach, step * np.resize(lags, rounded_up(len(lags)))
        spare = 0, rounded_up(len(ticks)) - len(ticks)
        self.entry = np.pad(entry.reshape(len(ticks), -1), spare, constant_values=len(self.lags))

    @property
    def band(self) -> np.ndarray:
        return cut_into_strips(self.times)[0]

    @property
    def times(self) -> int:
        return len(self.entry)

    def spectrum(self, kernel: Kernel) -> Spectrum:
        strips = cut_into_strips(self.times)[1]
        padding = jnp.diag(self.entry) == len(self.lags)
        # Padding stays apart from the true times, and comes last, by its negative eigenvalue.
        matrix = jnp.append(kernel(0.0, self.lags), 0.0)[self.entry] / (kernel(0.0) + 1e-200)
        values, vectors = jnp.linalg.eigh(jnp.diag(1.0 * padding) - matrix)
        variances = kernel(0.0) * jnp.append(jnp.maximum(-values, 0), 0.0)[strips]
        vectors = jnp.pad(vectors * ~padding[:, None], ((0, 0), (0, 1)))

        def by_lag(own: jax.Array) -> jax.Array:
            projection = (vectors * own) @ vectors.T
            return jnp.zeros(len(self.lags)).at[self.entry].add(projection, mode="drop")

        own = np.pad(band_members(self.times), ((0, 0), (0, 1)))
        weights = jax.lax.map(by_lag, own / own.sum(axis=1, keepdims=True)).T
        tables = band_tables(kernel, self.reach, self.lags, weights)
        return Spectrum(jnp.sqrt(variances), tables.matrices, vectors[:, strips])

    def synthesize(self, vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array:
        return _combine(vectors, coefficients)

    def analyze(self, vectors: jax.Array | None, series: jax.Array) -> jax.Array:
        return _project(vectors, series)


class Circle(eqx.Module):
    """Time wrapped on a circle, which is longer than the times that are on it."""

    reach: np.ndarray
    step: np.ndarray
    length: int = eqx.field(static=True)

    @property
    def frequencies(self) -> int:
        return self.length // 2 + 1

    @property
    def multiplicity(self) -> np.ndarray:
        """The first and the last frequency have no sine."""
        return np.pad(np.full(self.frequencies - 2, 2.0), 1, constant_values=1)

    def variances(self, kernel: Kernel) -> jax.Array:
        ticks = np.arange(self.length)
        wrapped = kernel(0.0, self.step * np.minimum(ticks, self.length - ticks))
        return jnp.maximum(jnp.fft.rfft(wrapped).real, 0)

    def tables(self, kernel: Kernel, octaves: int = 1) -> "BandTables":
        """Fejer's window makes each band's matrix positive definite, whatever the kernel is."""
        own = band_members(self.frequencies, octaves)
        shares = jnp.asarray(own) / (own @ self.multiplicity)[:, None]
        ticks = jnp.arange(self.length)
        weights = jnp.fft.irfft(shares, self.length) * (self.length - ticks) * (1 + (ticks > 0))
        return band_tables(kernel, self.reach, self.step * ticks, weights.T)


def circle_length(guide: Kernel, ticks: int, step: float, most: int) -> int:
    """Lengthen a circle, up to `most` times, while the kernel still bends where it is wrapped."""
    half = rounded_up(ticks)
    for factor in 2 ** np.arange(most.bit_length()):
        lags = step * np.arange(factor * half + 1)
        if _is_definite(evaluate_kernel(guide, np.zeros_like(lags), lags)):
            break
    return int(2 * factor * half)


def short_circle(guide: Kernel, span: int, step: float) -> int | None:
    """Find a circle's length below twice the span, if wrapping hardly changes the covariances."""
    lags = np.arange(span)
    covariance = evaluate_kernel(guide, np.zeros(span), step * lags)
    pairs, length = (span - lags) * (1 + (lags > 0)), rounded_up(span + 2 * MARGIN)
    while length < 2 * span - 1:
        error = np.abs(covariance[np.minimum(lags, length - lags)] - covariance)
        harmless = error.max() <= _WRAPPED * covariance[0]
        harmless &= pairs @ error <= _WRAPPED * (pairs @ covariance)
        if harmless and _is_definite(covariance[: length // 2 + 1]):
            return length
        length = rounded_up(length + 1)
    return None


def _is_definite(half_circle: np.ndarray) -> bool:
    spectrum = fft.dct(half_circle, 1)
    return -spectrum[spectrum < 0].sum() <= _NEGATIVE * spectrum.sum()


class Fourier(Basis):
    """Sines and cosines. A series goes all round the circle."""

    circle: Circle

    @property
    def band(self) -> np.ndarray:
        return cut_into_strips(self.circle.frequencies)[0]

    @property
    def times(self) -> int:
        return self.circle.length

    def spectrum(self, kernel: Kernel) -> Spectrum:
        strips = cut_into_strips(self.circle.frequencies)[1]
        scale = jnp.sqrt(jnp.append(self.circle.variances(kernel), 0.0))[strips]
        return Spectrum(jnp.repeat(scale, 2, axis=1), self.circle.tables(kernel).matrices)

    def synthesize(self, vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array:
        circle, strips = self.circle, cut_into_strips(self.circle.frequencies)[1]
        parts = coefficients.reshape(*coefficients.shape[:2], strips.shape[1], 2, -1)
        waves = jax.lax.complex(parts[..., 0, :], parts[..., 1, :]).transpose(1, 3, 0, 2)
        waves = waves.reshape(*waves.shape[:2], -1)[
            ..., np.flatnonzero(strips < circle.frequencies)
        ]
        unit = np.sqrt(circle.length / circle.multiplicity).astype(coefficients.dtype)
        return jnp.fft.irfft(waves * unit, circle.length).swapaxes(1, 2)

    def analyze(self, vectors: jax.Array | None, series: jax.Array) -> jax.Array:
        circle, strips = self.circle, cut_into_strips(self.circle.frequencies)[1]
        unit = np.sqrt(circle.multiplicity / circle.length).astype(series.dtype)
        waves = jnp.fft.rfft(series.swapaxes(1, 2)) * unit
        waves = jnp.pad(waves, ((0, 0), (0, 0), (0, 1)))[..., strips].transpose(2, 0, 3, 1)
        return jnp.stack([waves.real, waves.imag], axis=3).reshape(*waves.shape[:2], -1)


class Filtered(Basis):
    """Each band's part of a series round a circle, at only a few of its times.

    So a map of one day learns from the stations' other days, and draws none of those itself.
    """

    circle: Circle
    wanted: np.ndarray  # Steps round the circle.

    @property
    def band(self) -> np.ndarray:
        return np.arange(len(band_members(self.circle.frequencies, _WIDE)))

    @property
    def times(self) -> int:
        return len(self.wanted)

    def spectrum(self, kernel: Kernel) -> Spectrum:
        own = band_members(self.circle.frequencies, _WIDE) * self.circle.variances(kernel)
        by_lag = jnp.fft.irfft(own, self.circle.length)
        values, vectors = jnp.linalg.eigh(by_lag[:, jnp.abs(self.wanted[:, None] - self.wanted)])
        matrices = self.circle.tables(kernel, _WIDE).matrices
        return Spectrum(jnp.sqrt(jnp.maximum(values, 0)), matrices, vectors.swapaxes(0, 1))

    def synthesize(self, vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array:
        return _combine(vectors, coefficients)

    def analyze(self, vectors: jax.Array | None, series: jax.Array) -> jax.Array:
        assert vectors is not None
        length = self.circle.length
        filters = jnp.asarray(np.fft.irfft(band_members(self.circle.frequencies, _WIDE), length))
        filters = filters[:, jnp.abs(np.arange(length)[:, None] - self.wanted)]
        return _project(jnp.einsum("sut,tsw->usw", filters, vectors), series)


def _combine(vectors: jax.Array | None, coefficients: jax.Array) -> jax.Array:
    assert vectors is not None
    apart = coefficients.reshape(*coefficients.shape[:2], vectors.shape[2], -1)
    return jnp.einsum("tsw,spwk->ptk", vectors.astype(apart.dtype), apart)


def _project(vectors: jax.Array | None, series: jax.Array) -> jax.Array:
    assert vectors is not None
    return jax.lax.collapse(jnp.einsum("tsw,ptk->spwk", vectors.astype(series.dtype), series), 2)


class BandTables(NamedTuple):
    """Each band's spatial covariance, as a sum of tables."""

    tables: list[Table]
    variance: jax.Array  # The kernel's.

    def matrices(self, points: Points) -> Matrices:
        at_zero = sum(table.values[0] for table in self.tables)
        jitter = _TABLE_JITTER * jnp.maximum(at_zero, self.variance) + 1e-200

        def correlations(slots: jax.Array) -> jax.Array:
            coords = jnp.asarray(points.coords)[slots]
            matrix = sum(table.between(coords, coords) for table in self.tables)
            matrix += jitter * jnp.eye(len(slots))[..., None]
            return jnp.moveaxis(matrix / (at_zero + jitter), 2, 0)

        return correlations


def band_tables(
    kernel: Kernel, reach: np.ndarray, lags: jax.Array | np.ndarray, weights: jax.Array
) -> BandTables:
    """Sum a kernel over lags, with weights (lags, bands)."""
    tables = tabulate(kernel, jnp.asarray(reach), jnp.asarray(lags))
    return BandTables(
        [transformed(t, lambda values: values @ weights) for t in tables], kernel(0.0)
    )


def is_sparse(ticks: np.ndarray) -> bool:
    """Whether most of a circle would be wasted."""
    count = len(ticks)
    return count < _FEW_TIMES or bool(count <= _MOST_TIMES and np.ptp(ticks) > _SPARSE * count)


def coefficient_count(ticks: np.ndarray) -> int:
    return len(ticks) if is_sparse(ticks) else 2 * int(np.ptp(ticks))


def choose_basis(
    ticks: np.ndarray, step: float, reach: np.ndarray, guide: Kernel
) -> tuple[Basis, np.ndarray]:
    """Choose a basis for rising whole numbers of steps. Also return its ticks, without padding."""
    if len(ticks) == 1:
        return Single(), ticks
    if not is_sparse(ticks):
        span = int(np.ptp(ticks)) + 1
        length = short_circle(guide, span, step) or circle_length(guide, span, step, 4)
        if length < 8 * span or len(ticks) > _MOST_TIMES:
            start = ticks[0] - (length - span) // 2
            return Fourier(Circle(reach, np.asarray(step), length)), start + np.arange(length)
    return Eigenvectors(ticks, step, reach), ticks


def filter_basis(
    ticks: np.ndarray, step: float, reach: np.ndarray, guide: Kernel, places: int
) -> tuple[Filtered, np.ndarray] | None:
    """Like `choose_basis`, with the circle's ticks. Return None if it would save nothing."""
    span = int(np.ptp(ticks)) + 1
    half = max(span, span // 2 + MARGIN)
    length = circle_length(guide, half, step, 4)
    start = ticks[0] - (length - span) // 2
    basis = Filtered(Circle(reach, np.asarray(step), length), padded(ticks - start))
    size = len(basis.band) * basis.times
    if length >= 8 * half or size > min(length, _MOST_FILTERED, _FILTERED_CELLS / places):
        return None
    return basis, start + np.arange(length)
