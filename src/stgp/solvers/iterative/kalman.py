"""Precondition a network's readings by the Kalman smoother of a Markov model like their kernel.

That model is white noise plus a few autoregressions, each with its own covariance in space. Unlike
a conditioning set, its state keeps what lasts for long at one station. A term's covariance may be
negative, as under a kernel that is smooth in time: only their sum has to be positive definite.
"""

import itertools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft, linalg

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.devices import quick_jit
from stgp.solvers.iterative.blocks import padded
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.chunks import gather

_TERMS, _TIMESCALES, _FREQUENCIES = 3, 13, 24
_CLOSE, _FAR = 1.1, 3.0  # Ratios of spectra: one that needs no further term, and one of no use.
_MAX_CELLS = 25_000_000  # Steps times the square of the stations.
_MAX_STATIONS = 400  # Divided by the share of the cells that have a reading.
_LAGS = 64  # Evaluated at once.


class Smoother(eqx.Module):
    """It works in single precision, which slows a solve a little and does not change its result."""

    whitening: np.ndarray  # (times, slots, stations): turns forecast errors into innovations.
    gain: np.ndarray  # (times, slots, terms * stations)
    kept: np.ndarray  # (times, terms, 1, 1): the decay since the time before.
    reading: np.ndarray  # (times, stations): 0 where there is none.
    cell: np.ndarray  # Of each reading.
    variance: np.ndarray  # The unit of the others.
    diagonal: np.ndarray
    misses_level: ClassVar[bool] = False

    def solve(self, columns: jax.Array) -> jax.Array:
        count, sd = columns.shape[1], jnp.sqrt(self.variance)
        start = jnp.zeros((self.kept.shape[1], self.reading.shape[1], count), jnp.float32)

        def forward(state: jax.Array, now: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            whitening, gain, kept, values = now
            white = _dot(whitening, values - sum(kept * state), 1)
            return kept * state + _dot(gain, white, 0).reshape(start.shape), white

        def back(later: jax.Array, now: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            whitening, gain, kept, white = now
            solved = _dot(whitening, white - _dot(gain, later.reshape(-1, count), 1), 0)
            return kept * (later + solved), solved

        steps = self.whitening, self.gain, self.kept
        values = gather((columns / sd).astype(jnp.float32), self.reading)
        white = lax.scan(forward, start, (*steps, values))[1]
        solved = lax.scan(back, start, (*steps, white), reverse=True)[1]
        return gather(solved.reshape(-1, count), self.cell) / sd


def _dot(matrix: jax.Array, columns: jax.Array, axis: int) -> jax.Array:
    return lax.dot_general(matrix, columns, (([axis], [0]), ([], [])))


class Markov(NamedTuple):
    persistence: np.ndarray  # (1 + terms,): over one step. The first, white noise's, is 0.
    covariances: np.ndarray  # (1 + terms, stations, stations)


def plan_smoother(
    kernel: Kernel, noise: np.ndarray, known: Points, calendar: Calendar
) -> Smoother | None:
    """Give none for a large or sparse network, or a kernel that is unlike any such model."""
    ticks, moment = np.unique(calendar.ticks(known.times), return_inverse=True)
    first, station = _stations(known.coords, moment)
    span, count = int(np.ptp(ticks)) + 1, len(first)
    cells = len(ticks) * count
    if span < 2 or span * count**2 > _MAX_CELLS or count * cells > _MAX_STATIONS * len(noise):
        return None
    lags = calendar.step * np.arange(span + -span % _LAGS).reshape(-1, _LAGS)
    places = padded(known.coords[first])
    by_lag = np.vstack([np.asarray(_at_lags(kernel, places, u))[:, :count, :count] for u in lags])
    variance = by_lag[0, 0, 0] + noise.mean()
    by_lag /= variance
    markov = _imitate(by_lag[:span], np.median(noise) / variance)
    if markov is None:
        return None
    reading = np.full((len(ticks), count), -1)
    reading[moment, station] = np.arange(len(noise))
    kept = markov.persistence[1:] ** np.diff(ticks, prepend=ticks[0])[:, None]
    try:
        whitening, gain = _filter(markov, kept, reading, noise / variance)
    except np.linalg.LinAlgError:
        return None
    cell = moment * count + station
    diagonal = np.einsum("tms,tms->ts", whitening, whitening).ravel()[cell] / variance
    kept = kept.astype(np.float32)[..., None, None]
    return Smoother(
        whitening, gain, kept, np.maximum(reading, 0), cell, np.asarray(variance), diagonal
    )


def _stations(coords: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `distinct_rows`, but a second reading at a place and time is of a second station."""
    cell = distinct_rows(np.column_stack([coords, moment]))[1]
    order, repeat = np.argsort(cell, kind="stable"), np.empty_like(cell)
    repeat[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return distinct_rows(np.column_stack([coords, repeat]))


@quick_jit
def _at_lags(kernel: Kernel, places: np.ndarray, lags: np.ndarray) -> jax.Array:
    matrices = at_offsets(kernel, [axis[:, None] - axis for axis in places.T], lags[:, None, None])
    return jnp.broadcast_to(matrices, (len(lags), len(places), len(places)))


def _imitate(by_lag: np.ndarray, noise: float) -> Markov | None:
    """Match the spectra, in relative terms, of rough, middling and smooth patterns in space."""
    span, count, _ = by_lag.shape
    patterns = linalg.eigh(by_lag[0])[1][:, [count // 4, 3 * count // 4, -1]]
    signal = _spectra((by_lag @ patterns * patterns).sum(axis=1))
    total = np.maximum(signal, 0) + noise
    persistence = np.append(0.0, np.exp(-1 / np.geomspace(0.5, span, _TIMESCALES)))
    some = np.unique(np.geomspace(1, span + 1, _FREQUENCIES).round().astype(int)) - 1
    shapes = _spectra(persistence ** np.arange(span)[:, None])
    weights = np.exp(-np.log(total[some]).mean(axis=1))

    def fit(terms: list[int]) -> tuple[float, list[int], np.ndarray]:
        projection = np.linalg.pinv(weights[:, None] * shapes[some][:, terms]) * weights
        ratio = (shapes[:, terms] @ projection @ signal[some] + noise) / total
        return max(ratio.max(), 1 / max(ratio.min(), 1e-9)), terms, projection

    for size in range(1, 1 + _TERMS):
        options = itertools.combinations(range(1, 1 + _TIMESCALES), size)
        misfit, terms, projection = min(fit([0, *own]) for own in options)
        if misfit < _CLOSE:
            break
    ticks = np.arange(span)
    waves = np.cos(np.pi / span * some[:, None] * ticks) * (1 + (ticks > 0)) * (1 - ticks / span)
    covariances = np.tensordot(projection @ waves, by_lag, 1)
    return Markov(persistence[terms], covariances) if misfit < _FAR else None


def _spectra(by_lag: np.ndarray) -> np.ndarray:
    """Return the expected periodogram of each column's process."""
    taper = np.linspace(1, 0, len(by_lag) + 1)[:, None]
    return fft.dct(taper * np.pad(by_lag, ((0, 1), (0, 0))), 1, axis=0)


def _filter(
    markov: Markov, kept: np.ndarray, reading: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's whitening and gain. It runs once, in less time than it would compile."""
    (times, count), terms = reading.shape, kept.shape[1]
    white, prior = markov.covariances[0], linalg.block_diag(*markov.covariances[1:])
    whitening = np.zeros((times, (reading >= 0).sum(axis=1).max(), count), np.float32)
    gain = np.zeros((*whitening.shape[:2], terms * count), np.float32)
    explained, prior = np.zeros_like(prior), prior.reshape(terms, count, -1).sum(axis=0)
    for time, rows in enumerate(reading):
        seen, decay = np.flatnonzero(rows >= 0), np.repeat(kept[time], count)
        explained *= decay[:, None] * decay
        cross = (prior - explained.reshape(terms, count, -1).sum(axis=0))[seen]
        forecast = (cross.reshape(len(seen), terms, count).sum(axis=1) + white[seen])[:, seen]
        root = np.linalg.cholesky(forecast + np.diag(noise[rows[seen]]))
        inverse = linalg.lapack.dtrtri(root, lower=True)[0]
        learnt = inverse @ cross
        whitening[time][: len(seen), seen], gain[time, : len(seen)] = inverse, learnt
        explained += learnt.T @ learnt
    return whitening, gain
