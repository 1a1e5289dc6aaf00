"""Derive a model's table from a raw one: weekly averages, weights, and multi-day readings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.clock import as_times, refuse_mixed_offsets


def scale_density(density: Any, *, maximum: float | None = None) -> Any:
    """Return ``sqrt(density / maximum)``: the weight of Sahu, Gelfand and Holland (2006).

    `maximum` is by default the largest density given. Monitors and the places to predict need the
    same one, so pass the largest over both. A Series gives a Series, and anything else an array.
    """
    column = density if isinstance(density, pd.Series) else pd.Series(density, name="density")
    values = numbers(column)
    refuse_rows(column, values < 0, "is negative", "Correct those values or drop the rows.")
    largest = values.max(initial=0.0) if maximum is None else maximum
    if not 0 < largest < math.inf:
        raise ValueError(f"The largest density must be a positive number, not {largest}.")
    refuse_rows(column, values > largest, f"exceeds {largest:g}", "Pass a larger maximum.")
    weight = np.sqrt(values / largest)
    return pd.Series(weight, column.index, name=column.name) if column is density else weight


def weekly_means(
    table: pd.DataFrame, response: str, *, by: str | Sequence[str], time: str, start: Any = None
) -> pd.DataFrame:
    """Average each station's readings by week, and count them in a new column ``count``.

    Parameters
    ----------
    by
        The column or columns that identify a station.
    time
        The column of dates. In the result, it holds each week's first day.
    start
        The first day of any one week; by default, the earliest date. Pass the same for every table.

    Other columns keep their value if it is constant in the week. Otherwise they must be numbers,
    and are averaged over the rows that have a reading. A week without any keeps its row, with a
    missing response and a count of 0.
    """
    table = as_table(table)
    keys = [by] if isinstance(by, str) else list(by)
    require_columns(table, [response, time, *keys, *table.columns])
    if "count" in table:
        raise ValueError("The table already has a column 'count'. Rename it.")
    for key in keys:
        refuse_missing(table[key], table[key].isna())
    values, week = numbers(table[response], allow_missing=True), _week(table[time], start)
    rows = table.reset_index(drop=True).assign(**{time: week.array, response: values})
    groups = rows.groupby([*keys, time], observed=True)
    group, result = groups.ngroup().to_numpy(), groups.first()
    count = groups[response].count().to_numpy()
    used = ~np.isnan(values) | (count[group] == 0)
    for name in result:
        varies = groups[name].nunique().to_numpy() > 1
        if varies.any() and rows[name].dtype.kind not in "iuf":
            remedy = "Drop the column, or add it to by."
            refuse_rows(table[name], varies[group], "changes within a station's week", remedy)
        if varies.any():  # A mean of equal coordinates could differ from them by rounding.
            means = rows[name].where(used).groupby(group).mean()
            result[name] = result[name].astype(means.dtype).mask(varies, means.array)
    return result.reset_index()[list(table.columns)].assign(count=count)


def _week(column: pd.Series, start: Any) -> pd.Series:
    dates = as_times(column)
    if dates.dtype.kind != "M":
        raise ValueError(f"Column {column.name!r} holds numbers. Convert it to dates.")
    days = dates.dt.tz_localize(None).dt.normalize()  # By the wall clock, whatever its changes.
    given = days if start is None else as_times(pd.Series([start], name="start"))
    if given.dtype.kind != "M":
        raise ValueError(f"start must be a date, such as '2005-01-03', not {start!r}.")
    first = given.min().tz_localize(None).normalize()
    week = days - pd.to_timedelta((days - first).dt.days % 7, unit="D")
    return week.dt.tz_localize(dates.dt.tz, ambiguous=True, nonexistent="shift_forward")


def expand_readings(
    table: pd.DataFrame,
    *,
    start: str = "start",
    end: str = "end",
    time: str = "date",
    source: str = "source",
    reading: str = "reading",
) -> pd.DataFrame:
    """Give each multi-day reading a row for each day from `start` to `end`, both included.

    Those two columns make way for `time`, and the others repeat. `source` becomes ``"aggregate"``.
    `reading` keeps the table's own labels, if it has that column, or else numbers its rows from 1.
    Join each day's covariates to the result, and stack it with the daily readings.
    """
    table = as_table(table)
    require_columns(table, [start, end])
    if time in table and time not in (start, end):
        raise ValueError(f"The table already has a column {time!r}. Rename it, or change time=.")
    periods = Periods(table, start, end, 366)
    if reading in table:
        refuse_missing(table[reading], table[reading].isna())
        refuse_rows(
            table[reading], table[reading].duplicated(), "repeats a label", "Drop the column."
        )
    row, day = periods.expand()
    result = table.drop(columns=[start, end]).iloc[row].reset_index(drop=True)
    result[time] = periods.dates(periods.first[row] + day)
    return result.assign(**{source: "aggregate", reading: result.get(reading, row + 1)})


class Periods:
    """Runs of whole days by the wall clock: their `first`, from the earliest, and `lengths`."""

    def __init__(self, table: pd.DataFrame, start: str, end: str, longest: int) -> None:
        first, last = as_times(table[start]), as_times(table[end])
        refuse_mixed_offsets(pd.concat([table[start], table[end]]).rename(start))
        if (dated := first.dtype.kind == "M") != (last.dtype.kind == "M"):
            raise ValueError(f"Columns {start!r} and {end!r} must both be dates, or both numbers.")
        self._zone = zone = first.dt.tz if dated else None
        if dated:
            last = last.dt.tz_convert(zone) if zone and last.dt.tz else last
            first, last = (days.dt.tz_localize(None).dt.normalize() for days in (first, last))
        self._origin, self._day = first.min(), np.timedelta64(1, "D") if dated else 1
        lengths = ((last - first) / self._day).to_numpy(float) + 1
        problem = f"is not 0 to {longest - 1:,} whole days after {start!r}"
        whole = np.isin(lengths, np.arange(1, longest + 1))
        refuse_rows(table[end], ~whole, problem, "Correct those rows.")
        offsets = ((first - self._origin) / self._day).to_numpy(float)
        remedy = "Round it, so that all periods share one calendar."
        refuse_rows(table[start], abs(offsets - offsets.round()) > 1e-9, "has a fraction", remedy)
        self.first, self.lengths = offsets.round().astype(int), lengths.astype(int)

    def expand(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each day, and its position in that row's period."""
        row = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return row, np.arange(len(row)) - (np.cumsum(self.lengths) - self.lengths)[row]

    def dates(self, days: np.ndarray, time_of_day: Any = None) -> pd.Series:
        """Turn days since the earliest into times like the table's."""
        dates = pd.Series(days * self._day) + self._origin
        if time_of_day is not None and dates.dtype.kind == "M":
            dates += time_of_day
        if self._zone is None:
            return dates
        return dates.dt.tz_localize(self._zone, ambiguous=True, nonexistent="shift_forward")
