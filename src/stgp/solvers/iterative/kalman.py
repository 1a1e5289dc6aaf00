"""Precondition a network's readings by the Kalman smoother of a Markov model like their kernel.

Unlike a conditioning set, its state keeps a station's correlation over long lags.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg

from stgp.kernels import Kernel
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.iterative.markov import Markov, covariances_by_lag, imitate
from stgp.solvers.points import Points, distinct_rows, ranks_in_groups
from stgp.solvers.vecchia.chunks import gather

_MAX_CELLS = 25_000_000  # Steps times the square of the stations.
_MAX_STATIONS = 400  # Divided by the share of the cells that have a reading.


class Smoother(eqx.Module):
    """A preconditioner: the inverse of the Markov model's covariance.

    It works in single precision, which slows a solve a little and does not change its result.
    """

    whitening: np.ndarray  # (times, slots, stations): turns forecast errors into innovations.
    gain: np.ndarray  # (times, slots, terms * stations)
    kept: np.ndarray  # (times, terms, 1, 1): the decay since the time before.
    reading: np.ndarray  # (times, stations): 0 where there is none.
    cell: np.ndarray  # Of each reading.
    variance: np.ndarray  # The unit of the others.
    diagonal: np.ndarray
    misses_intercept: ClassVar[bool] = False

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

        steps = [jnp.asarray(part) for part in (self.whitening, self.gain, self.kept)]
        values = gather((columns / sd).astype(jnp.float32), self.reading)
        white = lax.scan(forward, start, (*steps, values))[1]
        solved = lax.scan(back, start, (*steps, white), reverse=True)[1]
        return gather(solved.reshape(-1, count), self.cell) / sd


def _dot(matrix: jax.Array, columns: jax.Array, axis: int) -> jax.Array:
    return lax.dot_general(matrix, columns, (([axis], [0]), ([], [])))


def plan_smoother(
    kernel: Kernel, noise: np.ndarray, known: Points, calendar: Calendar
) -> Smoother | None:
    """Return a smoother, or None if the network is large or sparse, or no Markov model fits."""
    ticks, moment = np.unique(calendar.ticks(known.times), return_inverse=True)
    first, station = _stations(known.coords, moment)
    span, count = int(np.ptp(ticks)) + 1, len(first)
    cells = len(ticks) * count
    if span < 2 or span * count**2 > _MAX_CELLS or count * cells > _MAX_STATIONS * len(noise):
        return None
    by_lag = covariances_by_lag(kernel, known.coords[first], calendar.step, span)
    variance = by_lag[0, 0, 0] + noise.mean()
    by_lag /= variance
    markov = imitate(by_lag, np.median(noise) / variance) if np.isfinite(by_lag).all() else None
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
    return distinct_rows(np.column_stack([coords, ranks_in_groups(cell)]))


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
