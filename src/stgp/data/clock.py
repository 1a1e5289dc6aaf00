"""The time of the training rows: an axis of elapsed days, and their local calendar."""

import datetime

import numpy as np
import pandas as pd

from stgp.data.times import as_times, is_zoned, localize, read_times, utc_offsets, with_offsets

_NUMBERS = "numbers"
_HOUR = np.timedelta64(1, "h")
_WEEK, _SEASON = np.timedelta64(7, "D"), np.timedelta64(90, "D")


class Calendar:
    """The local clock of a column of dates, which other columns are then read by.

    A zone with a name says what the offset from UTC is at any time. Text only says what it was at
    the column's own times, and that may be summer time or not.

    Attributes
    ----------
    zone
        The zone, or None if the dates have none, or only offsets that may change.
    several
        Whether the rows lie in several zones.
    """

    def __init__(self, column: pd.Series) -> None:
        times, wall = read_times(column)
        self.zone: datetime.tzinfo | None = times.dt.tz
        self.several = False
        self._instants = self._offsets = np.zeros(0)
        if not is_zoned(times):
            return
        offsets = utc_offsets(times, wall)
        fixed = isinstance(self.zone, datetime.timezone)
        all_year = {1, 7} <= set(wall.dt.month.unique()) and not np.ptp(offsets)
        if fixed and offsets.any() and not all_year:
            known = pd.DataFrame({"at": times.dt.tz_convert(None).array, "offset": offsets})
            known = known.drop_duplicates().sort_values("at")
            self._instants, self._offsets = known["at"].to_numpy(), known["offset"].to_numpy()
            changes = self._instants[1:][self._offsets[1:] != self._offsets[:-1]]
            self.several = bool((np.diff(changes) < _WEEK).any() or np.ptp(offsets) > _HOUR)
            self.zone = None

    def wall(self, column: pd.Series) -> pd.Series:
        """Return dates as this clock shows them. Those without a zone are local already."""
        times, own = read_times(column)
        if not is_zoned(times) or (self.zone is None and not len(self._offsets)):
            return own
        if self.zone is not None:
            return times.dt.tz_convert(self.zone).dt.tz_localize(None)
        offsets, usual = utc_offsets(times, own), np.unique(self._offsets)
        # Text with +00:00 may be a winter in London. Otherwise UTC is nobody's own clock.
        in_utc = not offsets.any() and (column.dtype.kind == "M" or usual.all())
        if self.several and in_utc:
            raise ValueError(
                f"Column {column.name!r} is in UTC in all rows, but the readings were in several "
                "zones, so its local days are not known. Write each row with its own UTC offset."
            )
        if self.several:
            return own
        utc = times.dt.tz_convert(None)
        fitted, certain = self._offsets_at(utc.to_numpy())
        summer_or_winter = (np.abs(np.unique(offsets)[:, None] - usual).min(axis=1) <= _HOUR).all()
        return utc + (
            fitted if in_utc or not summer_or_winter else np.where(certain, fitted, offsets)
        )

    def times(self, wall: pd.Series) -> pd.Series:
        """Undo `wall`. If the rows lie in several zones, use the commonest."""
        if not len(self._offsets):
            return localize(wall, self.zone)
        usual, counts = np.unique(self._offsets, return_counts=True)
        offsets = np.full(len(wall), usual[counts.argmax()])
        if not self.several:
            offsets = self._offsets[_nearest(self._instants + self._offsets, wall.to_numpy())]
        return with_offsets(wall, offsets)

    def _offsets_at(self, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offset of the nearest known time, and whether those on both sides have it."""
        known, offsets = self._instants, self._offsets
        before = np.searchsorted(known, instants, side="right") - 1
        after = np.searchsorted(known, instants)
        inside = (before >= 0) & (after < len(known))
        before, after = before * inside, after * inside
        agree = (offsets[before] == offsets[after]) & (known[after] - known[before] < _SEASON)
        return offsets[_nearest(known, instants)], inside & agree


class Clock:
    """The time column, what it holds, and the origin from which times are counted."""

    def __init__(self, column: pd.Series) -> None:
        times, wall = read_times(column)
        self.column, self.kind = str(column.name), _kind(times)
        self.origin: float | pd.Timestamp = times.min()
        self.calendar = None if self.kind == _NUMBERS else Calendar(column)
        self._first = wall.min()

    def elapsed(self, table: pd.DataFrame) -> np.ndarray:
        """Return times since the origin, in days if they are dates."""
        column = as_times(table[self.column])
        if _kind(column) != self.kind:
            raise ValueError(
                f"Column {self.column!r} holds {_kind(column)}, but the model was fitted to "
                f"{self.kind}. Convert it to match."
            )
        since = column - self.origin
        return (since if self.kind == _NUMBERS else since / pd.Timedelta(days=1)).to_numpy(float)

    def wall_days(self, table: pd.DataFrame) -> np.ndarray:
        """Like `elapsed`, but from `midnight` and by the local clock."""
        if self.calendar is None:
            return self.elapsed(table)
        since = self.calendar.wall(table[self.column]) - self.midnight
        return (since / pd.Timedelta(days=1)).to_numpy(float)

    @property
    def midnight(self) -> pd.Timestamp:
        """The start of the first day, without a time zone."""
        return self._first.normalize()

    @property
    def unit(self) -> str:
        return f"the units of {self.column}" if self.kind == _NUMBERS else "days"


def _nearest(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(known[:-1] + np.diff(known) / 2, values)


def _kind(times: pd.Series) -> str:
    if times.dtype.kind != "M":
        return _NUMBERS
    return "dates with a time zone" if is_zoned(times) else "dates without a time zone"
