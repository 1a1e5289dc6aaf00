"""Smooth trends that a gappy network shares, after Fuentes, Guttorp and Sampson (2006)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads scipy.interpolate, which is slow, only when trends are found.

_FEWEST_TIMES, _FEWEST_EACH = 10, 5  # For a smoothing spline, and for a station's loadings.
_MAX_CELLS = 20_000_000
_ROUNDS, _TOLERANCE = 200, 1e-5
_RIDGE = 1.0  # In readings. It keeps a short record's loadings from running away.


class Trends(NamedTuple):
    """Curves with mean 0 and variance 1, at the times of a network's readings.

    Away from those they are unknown. They then fade to 0, as fast as their `memory` lets them.
    """

    times: np.ndarray
    values: np.ndarray  # (times, trends)
    memory: np.ndarray  # (trends,): the lag at which the autocorrelation falls to 1 / e.
    loadings: np.ndarray  # (trends,): the root mean square of the stations'.

    @classmethod
    def find(
        cls, coords: np.ndarray, times: np.ndarray, values: np.ndarray, count: int
    ) -> "Trends":
        """Smooth the leading `count` singular vectors of the matrix of times by stations.

        `coords` (rows, 2), `times` (rows,) and `values` (rows,) are numbers, with no gaps in them.
        """
        stations = np.unique(coords, axis=0, return_inverse=True)[1]
        cells = pd.Series(values).groupby([times, stations]).mean()
        sizes = cells.groupby(level=1).transform("size")
        cells = cells[sizes >= max(_FEWEST_EACH, count + 2)]
        shape = [cells.index.get_level_values(axis).nunique() for axis in (0, 1)]
        if shape[0] < max(_FEWEST_TIMES, 2 * count) or shape[1] <= count:
            raise ValueError(
                f"{count} trends need more than {count} stations with {_FEWEST_EACH} readings or "
                f"more, and {_FEWEST_TIMES} times, but there are {shape[1]:,} such stations and "
                f"{shape[0]:,} times. Use fewer trends, or stgp.DNNGP."
            )
        if shape[0] * shape[1] > _MAX_CELLS or len(cells) < (count + 1) * shape[0]:
            raise ValueError(
                f"Trends need stations that share their times, but {shape[1]:,} stations have "
                f"{len(cells):,} readings at {shape[0]:,} times. Round the times, or average by "
                "week with stgp.data.weekly_means."
            )
        matrix = cells.unstack()
        calendar, (vectors, loadings) = matrix.index.to_numpy(), _factors(matrix.to_numpy(), count)
        steps = (calendar - calendar[0]) / np.median(np.diff(calendar))
        weights = matrix.count(axis=1).to_numpy() / matrix.count(axis=1).mean()
        spline = scipy.interpolate.make_smoothing_spline
        smooth = np.column_stack([spline(steps, one, weights)(steps) for one in vectors.T])
        sd = np.maximum(smooth.std(axis=0), 1e-100)
        smooth = (smooth - smooth.mean(axis=0)) / sd
        memory = np.array([_memory(calendar, one) for one in smooth.T])
        return cls(calendar, smooth, memory, sd * np.sqrt(np.mean(loadings**2, axis=0)))

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return their values (rows, trends)."""
        lines = np.column_stack([np.interp(times, self.times, one) for one in self.values.T])
        return lines * self._kept(times)

    def unknown(self, times: np.ndarray) -> np.ndarray:
        """Return the sd (rows, trends) that fading takes from a station's readings."""
        return self.loadings * np.sqrt(1 - self._kept(times) ** 2)

    def _kept(self, times: np.ndarray) -> np.ndarray:
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        gaps = np.minimum(abs(times - self.times[after - 1]), abs(times - self.times[after]))
        beyond = np.maximum(gaps - np.median(np.diff(self.times)) / 2, 0.0)
        return np.exp(-beyond[:, None] / self.memory)


def _factors(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps from a regression on the singular vectors, and find those again, in turns.

    Returns the vectors (times, count) with variance 1, and the loadings (stations, count).
    """
    seen, known = ~np.isnan(matrix), np.nan_to_num(matrix)
    shared = np.nanmean(matrix - np.nanmean(matrix, axis=0), axis=1)
    vectors, filled = shared[:, None] / (shared.std() or 1.0), known
    for _ in range(_ROUNDS):
        design = np.column_stack([np.ones(len(matrix)), vectors])
        products = np.tensordot(seen.T, design[:, :, None] * design[:, None], 1)
        products += np.diag([0.0, *[_RIDGE] * vectors.shape[1]])
        loadings = np.linalg.solve(products, (known.T @ design)[..., None])[..., 0]
        before, filled = filled, np.where(seen, known, design @ loadings.T)
        is_settled = np.mean((filled - before) ** 2) <= _TOLERANCE * filled.var()
        if is_settled and vectors.shape[1] == count:
            break
        left, _, right = np.linalg.svd(filled - filled.mean(axis=0), full_matrices=False)
        signs = np.where(right[:count].sum(axis=1) < 0, -1, 1)  # Most stations rise with each.
        vectors = left[:, :count] * signs * np.sqrt(len(matrix))
    return vectors, loadings[:, 1:]


def _memory(times: np.ndarray, values: np.ndarray) -> float:
    step = np.median(np.diff(times))
    for lag in step * 1.2 ** np.arange(np.log(len(times)) / np.log(1.2)):
        if np.mean((np.interp(times + lag, times, values) - values) ** 2) / 2 > 1 - 1 / np.e:
            break
    return float(lag)
