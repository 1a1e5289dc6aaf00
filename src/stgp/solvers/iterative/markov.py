"""Imitate a kernel on a network by white noise plus a few autoregressions in time.

Each term has its own covariance in space. That may be negative, as under a kernel that is smooth
in time: only their sum has to be positive definite.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.compiling import quick_jit
from stgp.solvers.iterative.blocks import padded

_TERMS, _TIMESCALES, _FREQUENCIES = 3, 13, 24
_CLOSE, _FAR = 1.1, 3.0  # Ratios of spectra: one that needs no further term, and one of no use.
_LAGS = 64  # Evaluated at once.


class Markov(NamedTuple):
    persistence: np.ndarray  # (1 + terms,): over one step. The first, white noise's, is 0.
    covariances: np.ndarray  # (1 + terms, stations, stations)


def covariances_by_lag(kernel: Kernel, places: np.ndarray, step: float, span: int) -> np.ndarray:
    """Return (span, places, places)."""
    count, result = len(places), np.empty((span + -span % _LAGS, len(places), len(places)))
    for ticks in np.arange(len(result)).reshape(-1, _LAGS):
        result[ticks] = np.asarray(_at_lags(kernel, padded(places), step * ticks))[
            :, :count, :count
        ]
    return result[:span]


@quick_jit
def _at_lags(kernel: Kernel, places: np.ndarray, lags: np.ndarray) -> jax.Array:
    matrices = at_offsets(kernel, [axis[:, None] - axis for axis in places.T], lags[:, None, None])
    return jnp.broadcast_to(matrices, (len(lags), len(places), len(places)))


def imitate(by_lag: np.ndarray, noise: float) -> Markov | None:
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
