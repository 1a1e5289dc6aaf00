"""Joint draws of long series at new sites, given a network's readings on a regular calendar.

A draw is one from the prior, moved by the kriged difference between the readings and simulated
ones. Each day is kriged from all the readings of the nearest few days. The draws then scatter as
that predictor's errors do, over any area and period, which conditioning sets do not achieve.
"""

import functools
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from stgp.kernels import Kernel
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.spectral import Interpolation, Spectral, circle_length

LONG_SERIES = 14  # The fewest days for each new site, on average.

_WINDOW_READINGS, _MAX_WINDOW_READINGS = 170, 1000
_WINDOW_DAYS = 3, 9
_MAX_STATIONS, _MAX_SITES = 500, 3000
_MAX_WAVES = 20_000_000  # Sites, times the circle's length, times the draws that share a kernel.
_JITTER = 1e-6  # Above the error of interpolating the kernel.


class Series:
    """The plan. Days are whole numbers here, and each target's window is a run of readings."""

    def __init__(self, known: Points, new: Points, step: float) -> None:
        order = np.argsort(known.times, kind="stable")
        calendar, starts = np.unique(known.times[order], return_index=True)
        starts = np.append(starts, len(order))
        self._targets, moment = np.unique(new.times, return_inverse=True)
        self._rows = np.split(np.argsort(moment, kind="stable"), np.cumsum(np.bincount(moment)))
        most = int(np.clip(_WINDOW_READINGS / np.median(np.diff(starts)), *_WINDOW_DAYS))
        for width in range(most - 1 + most % 2, _WINDOW_DAYS[0] - 1, -2):
            width = min(width, len(calendar))
            # The window that starts at i gives way to the next when its first day is the farther.
            firsts = np.searchsorted((calendar[:-width] + calendar[width:]) / 2, self._targets)
            if np.max(starts[firsts + width] - starts[firsts]) <= _MAX_WINDOW_READINGS:
                break
        offset = starts[firsts[0]]
        self._windows = starts[firsts[:, None] + np.arange(width + 1)] - offset
        self.used = order[offset : offset + self._windows[-1, -1]]
        known = known.take(self.used)
        first, site = distinct_rows(np.vstack([known.coords, new.coords]))
        self._sites = np.vstack([known.coords, new.coords])[first]
        self._station, self._site = np.split(site, [len(self.used)])
        origin = min(known.times[0], self._targets[0])
        self._day, self._targets = known.times - origin, self._targets - origin
        self._days, self._step = 1 + max(self._day[-1], self._targets[-1]), step
        self.most_draws = _MAX_WAVES // (circle_length(self._days) * len(first))

    def is_affordable(self) -> bool:
        """Whether it fits in memory, and costs less than conditioning sets would."""
        size, largest = len(self._sites), np.ptp(self._windows, axis=1).max()
        work = size**2 * (2 * circle_length(self._days) + size)
        fits = 1 < size <= _MAX_SITES and self.most_draws >= 4 and largest <= _MAX_WINDOW_READINGS
        return bool(fits and work <= 4e5 * len(self._site) + 1e8)

    def prepare(self) -> "Series":
        self._prior = Spectral(self._sites, self._days, self._step)
        distance = cdist(self._sites, self._sites[: self._station.max() + 1])
        self._to_stations = Interpolation(distance, *self._prior.limits)
        return self

    def draw(
        self, rng: np.random.Generator, kernel: Kernel, nugget: float, known: np.ndarray
    ) -> np.ndarray:
        """Draw the noiseless field (draws, rows), given values (draws, `used` points)."""
        table = self._prior.tabulate(kernel)
        prior = self._prior.draw(rng, table, len(known))
        noise = max(nugget, _JITTER * table[0, 0], 1e-100)
        gaps = known.T - prior[self._day, :, self._station]
        gaps -= np.sqrt(noise) * rng.standard_normal(gaps.shape)
        at_lag = functools.lru_cache(32)(lambda lag: self._to_stations(table[:, lag]))

        @functools.lru_cache(1)
        def among_stations(days: tuple[int, ...]) -> np.ndarray:
            size = self._station.max() + 1
            return np.block([[at_lag(abs(one - other))[:size] for one in days] for other in days])

        result = np.empty((len(self._site), len(known)))
        for target, bounds, rows in zip(self._targets, self._windows, self._rows, strict=False):
            days, window = self._day[bounds[:-1]], slice(bounds[0], bounds[-1])
            whole = among_stations(tuple((days - days[0]).tolist()))
            cells = np.repeat(np.arange(0, len(whole), len(whole) // len(days)), np.diff(bounds))
            cells += self._station[window]
            matrix = whole.take(cells, 0).take(cells, 1)
            matrix.flat[:: len(cells) + 1] += noise
            factor = linalg.cho_factor(matrix.T, True, overwrite_a=True, check_finite=False)
            solved = linalg.cho_solve(factor, gaps[window], check_finite=False)
            sites = self._site[rows]
            total = prior[target][:, sites].T
            for day, (start, stop) in zip(days, pairwise(bounds), strict=True):
                cross = at_lag(abs(day - target)).take(sites, 0).take(self._station[start:stop], 1)
                total += cross @ solved[start - bounds[0] : stop - bounds[0]]
            result[rows] = total
        return result.T


def plan_series(known: Points, new: Points, *, exact: bool) -> Series | None:
    """Return a plan if the new points are long series, mostly away from a network's stations."""
    calendar = np.union1d(known.times, new.times)
    first, site = distinct_rows(np.vstack([known.coords, new.coords]))
    stations, site = site[: len(known.times)].max() + 1, site[len(known.times) :]
    if len(calendar) < LONG_SERIES or np.mean(site < stations) > (0 if exact else 0.5):
        return None
    step = _step(calendar - calendar[0])
    if not step or stations > min(len(known.times) / _WINDOW_DAYS[1], _MAX_STATIONS):
        return None
    known, new = (
        Points(coords, np.rint((times - calendar[0]) / step).astype(int))
        for coords, times in (known, new)
    )
    if len(np.unique(new.times * len(first) + site)) < LONG_SERIES * len(np.unique(site)):
        return None
    series = Series(known, new, step)
    return series.prepare() if series.is_affordable() else None


def _step(times: np.ndarray) -> float | None:
    """Return the step of a calendar that holds the sorted times, which start at 0."""

    def misfit(step: float) -> float:
        return np.abs(times - step * np.rint(times / step)).max()

    step = times[-1] / np.rint(times[-1] / np.diff(times).min())
    if times[-1] <= 1e6 * step and misfit(step) < 1e-6 * step:
        return step
    days = max(np.rint(np.median(np.diff(times))), 1.0)  # A clock change moves days by an hour.
    return days if misfit(1 / 24) < 1e-9 and misfit(days) < 1.01 / 24 else None
