"""Derive a model's columns from raw ones: weekly averages, and a weight from a density."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.clock import as_times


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
