"""Smooth trends that a network's stations share, after Fuentes, Guttorp and Sampson (2006)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads scipy.interpolate, which is slow, only when trends are found.
from numpy.typing import ArrayLike

_FEWEST_TIMES, _FEWEST_EACH = 10, 5  # For a smoothing spline, and for a station's loadings.
_MAX_CELLS = 20_000_000
_ROUNDS, _TOLERANCE = 200, 1e-5
_RIDGE = 1.0  # In readings. It keeps a short record's loadings from running away.


class Trends(NamedTuple):
    """Smooth trends in time that the stations of a network share, as `stgp.TrendBasis` uses them.

    `Trends.find` estimates them from readings. The result is a named tuple, whose attributes are
    the four arrays below, so `Trends(*arrays)` makes it again.

    Beyond the record, and inside gaps of the whole network, the trends are unknown. There they
    fade to 0, at the rate at which their autocorrelation falls.

    Parameters
    ----------
    times : numpy.ndarray, shape (t,)
        The distinct times of the readings, in rising order.
    values : numpy.ndarray, shape (t, count)
        Each trend at those times, with mean 0 and variance 1.
    memory : numpy.ndarray, shape (count,)
        The lag at which each trend's autocorrelation falls to 1/e, in the units of `times`.
    loadings : numpy.ndarray, shape (count,)
        The root mean square of the stations' loadings on each trend, in the readings' units.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=12, days=30).dropna()
    >>> days = table["date"].dt.day_of_year
    >>> trends = stgp.data.Trends.find(table[["lon", "lat"]], days, table["pm10"] ** 0.5, 2)
    >>> trends.values.shape
    (30, 2)
    >>> trends.at([10.5, 11.5, 40.0]).shape
    (3, 2)
    """

    times: np.ndarray
    values: np.ndarray
    memory: np.ndarray
    loadings: np.ndarray

    @classmethod
    def find(cls, coords: ArrayLike, times: ArrayLike, values: ArrayLike, count: int) -> "Trends":
        """Estimate the trends from a network's readings, after Fuentes, Guttorp and Sampson (2006).

        The readings make a matrix of times by stations. Its gaps are filled from a regression on
        its leading singular vectors, which are then found again, until they settle. Each vector is
        smoothed by a spline, chosen by generalised cross-validation, and scaled to variance 1.

        Parameters
        ----------
        coords : array_like, shape (n, 2)
            The place of each reading. Each distinct pair is a station. Stations with readings at
            fewer than 5 times, or fewer than `count + 2`, are left out.
        times : array_like, shape (n,)
            The time of each reading, as a number. The stations have to share their times.
        values : array_like, shape (n,)
            The readings, or their residuals. Leave out the rows in which they are missing.
        count : int
            The number of trends.

        Returns
        -------
        Trends
            The trends, starting with the one that explains the most variance.

        Raises
        ------
        ValueError
            If there are no more stations than trends, if there are fewer than 10 times or than
            `2 * count`, if the stations share too few of their times, or if the matrix would have
            over 20 million cells.
        """
        stations = np.unique(np.asarray(coords), axis=0, return_inverse=True)[1]
        cells = pd.Series(np.asarray(values)).groupby([np.asarray(times), stations]).mean()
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

    def at(self, times: ArrayLike) -> np.ndarray:
        r"""Evaluate the trends at any times.

        They are interpolated linearly. More than half a usual time step from the nearest reading,
        they are multiplied by :math:`k = \exp(-d / \text{memory})`, where :math:`d` is the
        distance beyond that half step.

        Parameters
        ----------
        times : array_like, shape (n,)
            The times, as numbers on the axis of those that the trends were found from.

        Returns
        -------
        numpy.ndarray, shape (n, count)
            The value of each trend at each time.
        """
        times = np.asarray(times)
        lines = np.column_stack([np.interp(times, self.times, one) for one in self.values.T])
        return lines * self._kept(times)

    def unknown(self, times: ArrayLike) -> np.ndarray:
        r"""Give the standard deviation that a reading loses where the trends fade.

        It is :math:`\text{loadings} \sqrt{1 - k^2}`, with the factor :math:`k` of `Trends.at`, so
        it is 0 within the record. A model adds independent errors of this size to its predictions.

        Parameters
        ----------
        times : array_like, shape (n,)
            The times, as numbers on the axis of those that the trends were found from.

        Returns
        -------
        numpy.ndarray, shape (n, count)
            The standard deviation for each trend at each time, in the readings' units.
        """
        return self.loadings * np.sqrt(1 - self._kept(np.asarray(times)) ** 2)

    def _kept(self, times: np.ndarray) -> np.ndarray:
        """Return the factor (rows, trends) by which the trends have faded at these times."""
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
    """Return the lag at which a trend's variogram first exceeds 1 - 1/e."""
    step = np.median(np.diff(times))
    for lag in step * 1.2 ** np.arange(np.log(len(times)) / np.log(1.2)):
        if np.mean((np.interp(times + lag, times, values) - values) ** 2) / 2 > 1 - 1 / np.e:
            break
    return float(lag)
