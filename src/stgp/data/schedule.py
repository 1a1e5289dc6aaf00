"""When the fitted readings were made, and so which of them stands for a person's day."""

import numpy as np
import pandas as pd

from stgp.data.clock import Calendar
from stgp.data.periods import read_days, time_of_day
from stgp.data.times import as_times, is_zoned, wall_clock

_DAY, _HOUR, _MIDNIGHT = pd.Timedelta(days=1), pd.Timedelta(hours=1), pd.Timedelta(0)
_PERIODS = {"M": "months", "Q": "quarters", "Y": "years"}
_INSTEAD = "Predict at the readings' own times, and aggregate those."


class Schedule:
    """The times of the fitted readings, as a cohort needs them.

    `fitted` is the training table's column of times. `windows` is the cohort's column of dates,
    whose time zone may show which local clock the readings follow.

    Attributes
    ----------
    calendar
        The local clock, or None if the times are numbers.
    period
        `"months"`, `"quarters"` or `"years"` if a reading stands for one of those.
    notes
        Warnings about what the times leave unclear.
    """

    def __init__(self, fitted: pd.Series, windows: pd.Series) -> None:
        self.calendar: Calendar | None = None
        self.period: str | None = None
        self.notes: list[str] = []
        self._early = _MIDNIGHT  # How long before its day a reading may be dated.
        self._name, fitted = fitted.name, fitted.drop_duplicates()
        if (times := as_times(fitted)).dtype.kind != "M":
            self._note_steps(times.to_numpy(), "units")
            return
        self.calendar = _local_calendar(fitted, windows)
        wall = self.calendar.wall(fitted).drop_duplicates().sort_values(ignore_index=True)
        self._hours = time_of_day(wall).drop_duplicates()
        self._wall, self._days = wall, wall.dt.normalize()
        self._find_period()
        if self.period is None:
            self._check_hours(in_utc=is_zoned(times) and times.dt.tz_convert(None).isin(wall).all())
            self._note_steps(((self._days - self._days.min()) / _DAY).to_numpy(), "days")
        if self.calendar.several:
            self.notes.append(
                f"Column {self._name!r} was fitted in several zones, and all addresses are put on "
                "the clock of the commonest. For daily data, fit dates without a zone."
            )

    def local_times(self, days: pd.Series) -> pd.Series:
        """Return the time, by the local clock, of the reading that stands for each day."""
        if self.calendar is None:
            return days
        if self.period is None:
            shifts = self._wall - self._days
            known = self._days.to_numpy()
            return days + shifts.to_numpy()[np.searchsorted(known, days).clip(max=len(known) - 1)]
        periods = days.dt.to_period(self._code)
        fitted = pd.Series(self._wall.array, self._days.dt.to_period(self._code))
        usual = _edge(periods, self._edge) + self._shift
        return pd.Series(fitted.reindex(periods).array, days.index).fillna(usual)

    def times(self, local: pd.Series) -> pd.Series:
        """Give local times the fit's zone."""
        return local if self.calendar is None else self.calendar.times(local)

    def days(self, column: pd.Series) -> pd.Series:
        """Return the days that a column names, as midnights without a zone, or else its numbers.

        Midnights in any zone are calendar dates, unless they are the very times of readings. Other
        times are instants, and get the local day.
        """
        if self.calendar is not None and is_zoned(as_times(column)) and not self.calendar.several:
            local = self.calendar.wall(column)
            if time_of_day(local).isin(self._hours).all():
                return (local + self._early).dt.normalize()
        return read_days(column, self.calendar)

    def _find_period(self) -> None:
        """Detect monthly, quarterly or yearly means, dated at their start, end or mid-month."""
        for code, name in _PERIODS.items():
            periods = self._days.dt.to_period(code)
            steps = np.diff(periods.array.asi8)
            if not len(steps) or steps.min() != 1:
                continue
            middle = code == "M" and self._days.dt.day.between(14, 16).all()
            for edge in ("start", "end"):
                if middle or (self._days == _edge(periods, edge)).all():
                    self.period, self._code, self._edge = name, code, edge
                    self._shift = (self._wall - _edge(periods, edge)).median()
                    return

    def _check_hours(self, *, in_utc: bool) -> None:
        """Refuse readings at several times of day.

        Two times an hour apart are allowed, since summer time turns one time in UTC into those.
        """
        gap = self._hours.max() - self._hours.min()
        if gap == _DAY - _HOUR:
            self._early = _HOUR
            self._days = (self._wall + _HOUR).dt.normalize()
        if (
            len(self._hours) > 2
            or gap not in (_MIDNIGHT, _HOUR, _DAY - _HOUR)
            or (self._days.duplicated().any())
        ):
            raise ValueError(
                f"Column {self._name!r} was fitted at many times of day, and a cohort has one "
                "point a day. Predict the hours and aggregate them, or fit daily means."
            )
        late = self._hours.min() >= (13 if gap == _HOUR else 21) * _HOUR
        if in_utc and late:
            self.notes.append(
                f"Column {self._name!r} was fitted at times such as {self._wall[0]} UTC, and each "
                "is taken for that day. If they are midnights further east, they belong to the "
                "next: give the readings or the windows their local zone."
            )

    def _note_steps(self, times: np.ndarray, unit: str) -> None:
        """Add a note if the readings are not about one day, or one unit of time, apart."""
        steps = np.diff(np.unique(times))
        if not len(steps):
            return
        usual = np.median(steps)
        found = (
            f"Column {self._name!r} was not fitted to daily readings: they are usually "
            f"{usual:.3g} {unit} apart"
        )
        if steps.min() >= 2 or usual >= 7:
            self.notes.append(
                f"{found}. Each is taken for the value of its own day. If they are means over "
                f"longer periods, the exposures are wrong. {_INSTEAD}"
            )
        elif usual < 0.75:
            self.notes.append(f"{found}, and a cohort has one point for each whole one. {_INSTEAD}")


def _edge(periods: pd.Series, edge: str) -> pd.Series:
    return periods.dt.to_timestamp(how=edge).dt.normalize()


def _local_calendar(fitted: pd.Series, windows: pd.Series) -> Calendar:
    """Return the readings' calendar, or the windows' if the readings are midnights only in that."""
    own = Calendar(fitted)
    if not (is_zoned(as_times(fitted)) and is_zoned(as_times(windows))):
        return own
    other = Calendar(windows)
    if other.several or (time_of_day(wall_clock(fitted)) == _MIDNIGHT).all():
        return own
    return other if (time_of_day(other.wall(fitted)) == _MIDNIGHT).all() else own
