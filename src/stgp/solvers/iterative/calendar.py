"""Find the regular calendar on which some times lie."""

from typing import NamedTuple

import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.vecchia.neighbors import evaluate_kernel

_ROUNDING = 0.003  # The share of its covariance that a kernel may lose in one step of rounding.
_MAX_TICKS = 100_000
_HOUR = 1 / 24


class Calendar(NamedTuple):
    origin: float
    step: float
    rounds: bool = False  # Whether the times only lie near it.

    def ticks(self, times: np.ndarray) -> np.ndarray:
        return np.rint((times - self.origin) / self.step).astype(int)


def find_calendar(times: np.ndarray) -> Calendar | None:
    """Find even steps that the times lie on, if any. Daylight saving may move days by an hour."""
    if not np.ptp(times):
        return None
    origin, times = times.min(), np.unique(times) - times.min()

    def misfit(step: float) -> float:
        return np.abs(times - step * np.rint(times / step)).max()

    gaps = np.diff(times)
    days, least = max(np.rint(np.median(gaps)), 1.0), times[-1] / np.rint(times[-1] / gaps.min())
    hourly = misfit(_HOUR) < 1e-9 and misfit(days) < 1.01 * _HOUR
    # New rows may keep the hour of the other season, but a few times an hour apart are meant.
    if hourly and times[-1] <= _MAX_TICKS * days and (gaps.min() > 2 * _HOUR or len(times) > 60):
        return Calendar(origin, days)
    for step in (least, 1.0, least / 2):  # Months are whole days, but no multiple of the shortest.
        if times[-1] <= _MAX_TICKS * step and misfit(step) < 1e-6 * step:
            return Calendar(origin, step)
    return None


def fine_calendar(times: np.ndarray, guide: Kernel) -> Calendar | None:
    """Find steps so short that rounding irregular times to them hardly changes a covariance."""
    steps = np.ptp(times) * np.geomspace(1 / _MAX_TICKS, 1 / 100, 60)
    covariance = evaluate_kernel(guide, np.zeros(61), np.append(0, steps))
    harmless = steps[covariance[1:] >= (1 - _ROUNDING) * covariance[0]]
    return Calendar(times.min(), harmless.max(), rounds=True) if harmless.size else None
