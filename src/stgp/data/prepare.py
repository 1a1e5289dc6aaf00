"""Derive a model's table from a raw one: weekly averages, weights, and multi-day readings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table, numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.clock import Calendar
from stgp.data.packed import describe_packed
from stgp.data.periods import Periods, read_days
from stgp.data.times import label_periods, wall_clock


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
    days = wall_clock(column)
    if days.dtype.kind != "M":
        raise ValueError(f"Column {column.name!r} holds numbers. Convert it to dates.")
    days = days.dt.normalize()
    given = days if start is None else read_days(pd.Series([start], name="start"), Calendar(column))
    if given.dtype.kind != "M":
        raise ValueError(f"start must be a date, such as '2005-01-03', not {start!r}.")
    return label_periods(days - pd.to_timedelta((days - given.min()).dt.days % 7, "D"), column)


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
    first = read_days(table[start], None)
    last = read_days(table[end], Calendar(table[start]) if first.dtype.kind == "M" else None)
    for note in describe_packed(pd.concat([first, last]).rename(start)):
        warn(note)
    periods = Periods(first, last, 366)
    if reading in table:
        refuse_missing(table[reading], table[reading].isna())
        refuse_rows(
            table[reading], table[reading].duplicated(), "repeats a label", "Drop the column."
        )
    row, day = periods.expand()
    result = table.drop(columns=[start, end]).iloc[row].reset_index(drop=True)
    dates = periods.dates(periods.first[row] + day)
    result[time] = label_periods(dates, table[start]) if dates.dtype.kind == "M" else dates
    return result.assign(**{source: "aggregate", reading: result.get(reading, row + 1)})
