"""Derive a model's table from a raw one: weekly averages, weights, and multi-day readings."""

import datetime
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp._warnings import warn
from stgp.data.checks import as_table, numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.clock import Calendar
from stgp.data.packed import describe_packed
from stgp.data.periods import Periods, read_days
from stgp.data.times import label_periods, wall_clock


def scale_density(density: ArrayLike, *, maximum: float | None = None) -> pd.Series | np.ndarray:
    r"""Turn population densities into the weights of the rural/urban model.

    The weight is that of Sahu, Gelfand and Holland (2006), for `stgp.RuralUrban`:

    .. math:: \text{weight} = \sqrt{\text{density} / \text{maximum}}

    Parameters
    ----------
    density : array_like or pandas.Series, shape (n,)
        The densities, in any unit.
    maximum : float, optional
        The density that gets the weight 1. By default it is the largest one given. The stations
        and the places to predict at need the same value, so pass the largest over both.

    Returns
    -------
    pandas.Series or numpy.ndarray, shape (n,)
        The weights, from 0 to 1. A Series gives a Series with the same index, and anything else
        gives an array.

    Raises
    ------
    ValueError
        If a density is missing, negative, not a finite number or above `maximum`, or if `maximum`
        is not positive.

    Examples
    --------
    >>> import stgp
    >>> stgp.data.scale_density([0, 100, 400], maximum=1600).tolist()
    [0.0, 0.25, 0.5]
    """
    is_series = isinstance(density, pd.Series)
    column: pd.Series = density if is_series else pd.Series(density, name="density")
    values = numbers(column)
    refuse_rows(column, values < 0, "is negative", "Correct those values or drop the rows.")
    largest = values.max(initial=0.0) if maximum is None else maximum
    if not 0 < largest < math.inf:
        raise ValueError(f"The largest density must be a positive number, not {largest}.")
    refuse_rows(column, values > largest, f"exceeds {largest:g}", "Pass a larger maximum.")
    weight = np.sqrt(values / largest)
    return pd.Series(weight, column.index, name=column.name) if is_series else weight


def weekly_means(
    table: pd.DataFrame,
    response: str,
    *,
    by: str | Sequence[str],
    time: str,
    start: str | datetime.date | np.datetime64 | None = None,
) -> pd.DataFrame:
    """Average each station's readings by week, and count them.

    Weeks follow the readings' local calendar. Any other column keeps its value where that is
    constant within the week. A numeric column that changes is averaged over the rows that have a
    reading.

    Parameters
    ----------
    table : DataFrame
        The readings, one in each row, as a pandas, polars or Arrow table.
    response : str
        The column of readings. It may have missing values.
    by : str or sequence of str
        The column or columns that identify a station.
    time : str
        The column of dates.
    start : str or date, optional
        The first day of any one week, such as `"2005-01-03"`. By default it is the table's
        earliest date. Pass the same day for all tables whose weeks have to agree.

    Returns
    -------
    pandas.DataFrame
        One row for each station and week, in which `time` is the week's first day. The new column
        `count` holds the number of readings, for the `count=` of `stgp.RuralUrban`. A week whose
        readings are all missing keeps its row, with a missing response and a count of 0.

    Raises
    ------
    ValueError
        If a column is absent, if a station or a date is missing, if `time` or `start` is not a
        date, if the table already has a column `count`, or if a column that is not numeric changes
        within a station's week.

    Examples
    --------
    >>> import stgp
    >>> daily = stgp.data.example_network(stations=3, days=14)
    >>> weekly = stgp.data.weekly_means(daily, "pm10", by="station", time="date")
    >>> len(weekly), weekly.columns[-1]
    (6, 'count')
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


def _week(column: pd.Series, start: str | datetime.date | np.datetime64 | None) -> pd.Series:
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
    """Give each multi-day reading a row for each of its days, as `stgp.MultiSource` needs.

    Join each day's covariates to the result, and then stack it with the daily readings.

    Parameters
    ----------
    table : DataFrame
        The multi-day readings, one in each row, as a pandas, polars or Arrow table.
    start, end : str, default "start" and "end"
        The columns of each reading's first and last day, as dates or as whole numbers. Both days
        count, and a reading may last up to 366 days.
    time : str, default "date"
        The name of the new column of days.
    source : str, default "source"
        The name of the column that is set to `"aggregate"` in all rows.
    reading : str, default "reading"
        The column that says which reading a row belongs to. If the table has this column, its
        labels are kept. Otherwise the readings are numbered from 1.

    Returns
    -------
    pandas.DataFrame
        One row for each day of each reading, with the columns `time`, `source` and `reading`, and
        without `start` and `end`. All other columns are repeated, including the response.

    Raises
    ------
    ValueError
        If `start` or `end` is absent or missing, if a reading does not last 1 to 366 whole days,
        if the days are numbers like 20050131, if a label in `reading` is missing or repeated, or
        if the table already has a column `time`.
    TypeError
        If `table` is not a table.

    Warns
    -----
    UserWarning
        If the days are numbers that may be dates in another layout, such as 050131.

    Examples
    --------
    >>> import pandas as pd
    >>> import stgp
    >>> table = pd.DataFrame({"start": ["2025-01-01"], "end": ["2025-01-03"], "bc": [0.8]})
    >>> stgp.data.expand_readings(table)
        bc       date     source  reading
    0  0.8 2025-01-01  aggregate        1
    1  0.8 2025-01-02  aggregate        1
    2  0.8 2025-01-03  aggregate        1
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
