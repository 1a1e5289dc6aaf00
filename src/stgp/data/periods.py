"""Runs of whole days, by the local calendar."""

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.clock import Calendar
from stgp.data.times import wall_clock

_LAST_MINUTE = pd.Timedelta(hours=23, minutes=59)


def time_of_day(wall: pd.Series) -> pd.Series:
    return wall - wall.dt.normalize()


def read_days(column: pd.Series, calendar: Calendar | None) -> pd.Series:
    """Return the days that a column names, as midnights without a zone, or else its numbers.

    Midnights in any zone are calendar dates. Other times get the day that `calendar` had then.
    """
    own = wall_clock(column)
    if own.dtype.kind != "M":
        return own
    clock = time_of_day(own)
    are_dates = ((clock == pd.Timedelta(0)) | (clock >= _LAST_MINUTE)).all()
    if are_dates or calendar is None or calendar.several:
        return own.dt.normalize()
    return calendar.wall(column).dt.normalize()


class Periods:
    """Runs of whole days, from two named columns of `read_days`. Both ends count.

    Attributes
    ----------
    first, lengths
        Each one's first day, counted from the earliest, and its number of days.
    """

    def __init__(self, first: pd.Series, last: pd.Series, longest: int) -> None:
        start, end, dated = first.name, last.name, first.dtype.kind == "M"
        if dated != (last.dtype.kind == "M"):
            raise ValueError(f"Columns {start!r} and {end!r} must both be dates, or both numbers.")
        self._origin, self._day = first.min(), np.timedelta64(1, "D") if dated else 1
        lengths = ((last - first) / self._day).to_numpy(float) + 1
        problem = f"is not 0 to {longest - 1:,} whole days after {start!r}"
        whole = np.isin(lengths, np.arange(1, longest + 1))
        refuse_rows(last, ~whole, problem, "Correct those rows.")
        offsets = ((first - self._origin) / self._day).to_numpy(float)
        remedy = "Round it, so that all periods share one calendar."
        refuse_rows(first, abs(offsets - offsets.round()) > 1e-9, "has a fraction", remedy)
        self.first, self.lengths = offsets.round().astype(int), lengths.astype(int)

    def expand(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each day, and its position in that row's period."""
        row = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return row, np.arange(len(row)) - (np.cumsum(self.lengths) - self.lengths)[row]

    def dates(self, days: np.ndarray) -> pd.Series:
        """Turn days since the earliest into midnights without a zone, or into numbers."""
        return pd.Series(days * self._day) + self._origin
