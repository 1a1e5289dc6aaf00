"""Which of a raster's time steps each row falls in."""

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.times import is_zoned, read_times

_DAY = np.timedelta64(1, "D")
_PERIODS = {"Y": (359, 367), "M": (27, 32), "D": (0.95, 1.05)}  # Their lengths in days.


class Steps:
    """A raster's times, with any bounds (n, 2) that the file gives them.

    Attributes
    ----------
    period
        ``"Y"``, ``"M"`` or ``"D"`` if each step stands for a calendar year, month or day.
    is_hourly
        Whether steps are less than a day apart.
    """

    def __init__(self, times: np.ndarray, bounds: np.ndarray | None = None) -> None:
        if len(np.unique(times)) < len(times) or pd.isna(times).any():
            raise ValueError("The raster has a missing or repeated time. Keep one step for each.")
        self.are_dates = times.dtype.kind == "M"
        self.times = times.astype("datetime64[us]" if self.are_dates else float)
        self._order = np.argsort(self.times)
        self._bounds = None if bounds is None else bounds.astype(self.times.dtype)[self._order]
        self._gap = np.diff(self.times[self._order]).min() if len(times) > 1 else None
        days = 1.0 if self._gap is None or not self.are_dates else self._gap / _DAY
        units = (unit for unit, (low, high) in _PERIODS.items() if low <= days <= high)
        self.period = next(units, None) if self.are_dates else None
        self.is_hourly = bool(days < _PERIODS["D"][0])

    def of(self, column: pd.Series) -> np.ndarray:
        """Return each row's step, or -1. With a zone, hours go by UTC and days by local time."""
        times, wall = read_times(column)
        if (times.dtype.kind == "M") != self.are_dates:
            own, other = ("numbers", "dates")[:: -1 if self.are_dates else 1]
            raise ValueError(
                f"Column {column.name!r} holds {other}, but the raster's times are {own}. Convert "
                "one of them."
            )
        moments = times.dt.tz_convert(None) if self.is_hourly and is_zoned(times) else wall
        values, known = moments.to_numpy(self.times.dtype), self.times[self._order]
        if self.are_dates:
            self._note_coarser(wall)
        if self._bounds is not None and (self._bounds[:, 0] != self._bounds[:, 1]).all():
            starts, ends = self._bounds.min(axis=1), self._bounds.max(axis=1)
            at = np.searchsorted(starts, values, side="right") - 1
            found = (at >= 0) & (values < ends[at])
            own = np.minimum(np.searchsorted(known, values), len(known) - 1)
            if self.is_hourly:  # An hour may be stamped at its end, in both.
                at, found = np.where(known[own] == values, own, at), found | (known[own] == values)
        elif self.period:
            known, values = (one.astype(f"datetime64[{self.period}]") for one in (known, values))
            at = np.minimum(np.searchsorted(known, values), len(known) - 1)
            found = known[at] == values
        else:
            at = np.searchsorted(known[:-1] + np.diff(known) / 2, values)
            found = np.abs(values - known[at]) <= (0 if self._gap is None else self._gap / 2)
        if is_zoned(times) and not self.is_hourly:  # A local midnight may be stamped in UTC.
            instants = times.dt.tz_convert(None).to_numpy(self.times.dtype)
            own = pd.Index(self.times).get_indexer(instants)
            is_stamp = (own >= 0) & (instants != instants.astype("datetime64[D]"))
            return np.where(is_stamp, own, np.where(found, self._order[at], -1))
        return np.where(found, self._order[at], -1)

    def _note_coarser(self, wall: pd.Series) -> None:
        are_days = wall.equals(wall.dt.normalize())
        are_months = are_days and wall.nunique() > 2 and (wall.dt.day == 1).all()
        is_daily = self.period == "D" and self._gap is not None
        if (are_days and self.is_hourly) or (are_months and is_daily):
            rule = "MS" if are_months else "D"
            warn(
                f"Column {wall.name!r} holds whole {'months' if are_months else 'days'}, but the "
                "raster's steps are shorter, so each row gets only the step at its start. For "
                f"means, pass an xarray array after .resample(time={rule!r}).mean()."
            )
