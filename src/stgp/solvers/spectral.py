"""Draw a stationary field at any sites, on a regular calendar, by Fourier transforms in time.

On a circle of twice the calendar's length, the field's frequencies are independent, and each has a
spatial covariance matrix. Nearby frequencies share their mean matrix, so a few factorisations do.
"""

from itertools import pairwise

import numpy as np
from scipy import fft, linalg, sparse
from scipy.spatial.distance import pdist

from stgp.kernels import Kernel
from stgp.solvers.vecchia.neighbors import evaluate_kernel

_NODES = 256
_BAND_RATIO = 1.4


class Interpolation:
    """Reads functions of distance from their values at `nodes`, by cubics in its logarithm."""

    def __init__(self, distance: np.ndarray, least: float, most: float) -> None:
        step = np.log(most / least) / (_NODES - 4) + 1e-6
        self.nodes = np.append(0.0, least * np.exp(step * (np.arange(_NODES) - 1)))
        self._shape, distance = distance.shape, distance.ravel()
        x = np.log(np.maximum(distance, least) / least) / step
        columns = x.astype(np.int32)[:, None] + np.arange(1, 5, dtype=np.int32)
        x %= 1
        weights = np.empty(columns.shape)
        weights[:, 0], weights[:, 1] = -x * (x - 1) * (x - 2) / 6, (x**2 - 1) * (x - 2) / 2
        weights[:, 2], weights[:, 3] = -x * (x + 1) * (x - 2) / 2, x * (x**2 - 1) / 6
        columns[distance == 0], weights[distance == 0] = 0, 0.25  # A kernel may jump at 0.
        starts = 4 * np.arange(len(x) + 1, dtype=np.int32)
        self._matrix = sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(x), len(self.nodes))
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self._matrix @ values).reshape(self._shape)


def circle_length(days: int) -> int:
    return 2 * fft.next_fast_len(days, real=True)


class Spectral:
    """Two or more distinct sites, at `days` times that are `step` apart."""

    def __init__(self, sites: np.ndarray, days: int, step: float) -> None:
        distances = pdist(sites)
        self.limits = distances.min(), distances.max()
        self._pairs = Interpolation(distances, *self.limits)
        self._upper = np.triu(np.ones((len(sites), len(sites)), bool), 1)
        self.days, self.length, self._step = days, circle_length(days), step
        half = self.length // 2
        edges = np.geomspace(1, half + 1, 2 + int(np.log(half + 1) / np.log(_BAND_RATIO)))
        self._edges = np.unique(np.append(0, np.rint(edges).astype(int)))

    def tabulate(self, kernel: Kernel) -> np.ndarray:
        """Return the covariance (nodes, lags), for an `Interpolation` within the `limits`."""
        lags = self._step * np.arange(self.length // 2 + 1)
        return evaluate_kernel(kernel, *np.broadcast_arrays(self._pairs.nodes[:, None], lags))

    def draw(self, rng: np.random.Generator, table: np.ndarray, count: int) -> np.ndarray:
        """Draw the field (days, count, sites), given its tabulated kernel."""
        spectrum, size = fft.dct(table, 1), len(self._upper)
        shares = np.ones(table.shape[1])
        shares[[0, -1]] = 0.5  # These two frequencies have no sine.
        waves = np.empty((len(shares), count, size), complex)
        for band in (slice(*ends) for ends in pairwise(self._edges)):
            root = self._root(np.average(spectrum[:, band], axis=1, weights=shares[band]))
            for part in (waves[band].real, waves[band].imag):
                white = rng.standard_normal((part.size // size, size))
                part[:] = (white @ root.T).reshape(part.shape)
        waves *= np.sqrt(self.length / shares / 2)[:, None, None]
        return fft.irfft(waves, axis=0, overwrite_x=True)[: self.days]

    def _root(self, covariance: np.ndarray) -> np.ndarray:
        matrix = np.diag(np.full(len(self._upper), covariance[0]))
        matrix[self._upper] = self._pairs(covariance)
        try:
            return linalg.cholesky(matrix.T, lower=True, check_finite=False)
        except linalg.LinAlgError:  # Wrapping time, or rounding, left an eigenvalue below zero.
            values, vectors = np.linalg.eigh(matrix.T)
            return vectors * np.sqrt(np.maximum(values, 0))
