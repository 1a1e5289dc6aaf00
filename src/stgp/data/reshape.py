"""Bring readings into one row each."""

import collections
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table, numbers, require_columns
from stgp.data.reading.dates import is_date, to_dates
from stgp.data.reading.hours import HOUR, read_time_of_day, repeats_a_part
from stgp.data.space import degree_columns
from stgp.data.times import as_times
from stgp.data.words import words_of

_NUMBERED = re.compile(r"([^\W\d_]*)[ _.]?(\d\d?)(:00(?::00)?|h)?(?:\s*//.*)?")


def wide_to_long(
    table: pd.DataFrame,
    *,
    value: str,
    station: str = "station",
    time: str = "date",
    dayfirst: bool | None = None,
    keep: Sequence[str] = (),
) -> pd.DataFrame:
    """Turn a wide table, with many readings in each row, into one with a row for each reading.

    Three layouts are recognised:

    - **A row for each station.** The table has the column `station`. The columns that are named
      like dates hold the readings, and any others are repeated.
    - **A row for each time.** The table has the column `time`. Every other column is a station,
      unless it is in `keep` or holds a part of the time.
    - **A row for each day, and a column for each hour**, such as `H01` to `H24`. The hour's number
      is added to the date, so `H24` is the next midnight. Flags such as `V01` to `V24` become one
      column beside the readings.

    Parameters
    ----------
    table : DataFrame
        The wide table, as a pandas, polars or Arrow table. `station` or `time` may be its index.
    value : str
        The name of the new column of readings.
    station : str, default "station"
        The column of stations: in the wide table if it has one, and otherwise in the result.
    time : str, default "date"
        The column of times: in the wide table if it has one, and otherwise in the result.
    dayfirst : bool, optional
        Whether a column named 01/02/2024 is in February. It is needed only if the names do not
        show the order, as in `stgp.read_table`.
    keep : sequence of str, default ()
        Further columns that hold no readings, and are to be repeated.

    Returns
    -------
    pandas.DataFrame
        One row for each cell of the wide table. An empty cell gives a missing reading. If
        `stgp.read_table` marked any cells as below a detection limit, the marks are in the column
        `value + "_censored"`.

    Raises
    ------
    ValueError
        If the table has none of those layouts, if a cell is not a number, if the order of day and
        month is unclear, if coordinates would be taken for stations, or if the name `value` is
        taken.

    Warns
    -----
    UserWarning
        If 24 columns are taken for hours, and nothing else in the table rules out stations.

    Examples
    --------
    >>> import pandas as pd
    >>> import stgp
    >>> wide = pd.DataFrame({"station": ["A", "B"], "2025-01-01": [12, 20], "2025-01-02": [14, 9]})
    >>> stgp.data.wide_to_long(wide, value="pm10")
      station       date  pm10
    0       A 2025-01-01  12.0
    1       A 2025-01-02  14.0
    2       B 2025-01-01  20.0
    3       B 2025-01-02   9.0
    """
    table = as_table(table)
    if labels := [name for name in table.index.names if name in (station, time)]:
        table = table.reset_index(labels)
    table = table.rename(columns=str)
    keep = [keep] if isinstance(keep, str) else list(keep)
    require_columns(table, [*table.columns, *keep])
    if hourly := _hour_columns([name for name in table if name not in keep], station in table):
        return _by_hour(table, hourly, value, time)
    if (station in table) == (time in table):
        raise ValueError(
            f"A wide table has one of the columns {station!r} and {time!r}, but this one has "
            f"{list(table)[:8]}. Name the column that labels its rows with station= or time=."
        )
    across = time if station in table else station
    flags = [name for name in table if name.endswith("_censored") and name[:-9] in table]
    cells = [name for name in table if name not in (*flags, *keep, station, time)]
    cells = _named_like_dates(cells) if across == time else _stations(table, cells)
    kept = table.drop(columns=cells + flags)
    if value in (*kept, across):
        raise ValueError(f"The table already has a column {value!r}. Choose another value=.")
    names = pd.Series(cells, name=across)
    names = to_dates(names, dayfirst) if across == time else names
    result = kept.iloc[np.repeat(np.arange(len(table)), len(cells))].reset_index(drop=True)
    result[across] = names.iloc[np.tile(np.arange(len(cells)), len(table))].array
    return result.assign(**_readings(table, cells, value))


def _readings(table: pd.DataFrame, cells: list[str], value: str) -> dict[str, np.ndarray]:
    values = np.column_stack([numbers(table[name], allow_missing=True) for name in cells])
    flags = [f"{name}_censored" for name in cells]
    if not table.columns.isin(flags).any():
        return {value: values.ravel()}
    marks = table.reindex(columns=flags, fill_value=False).to_numpy(bool)
    return {value: values.ravel(), f"{value}_censored": marks.ravel()}


def _stations(table: pd.DataFrame, cells: list[str]) -> list[str]:
    """Name the columns that hold readings, and not other parts of the time."""
    degrees = degree_columns(table[cells])
    if degrees and len(words_of(degrees[0]) ^ words_of(degrees[1])) == 2:  # Unlike Long Beach.
        raise ValueError(
            f"Columns {degrees} hold coordinates, and would be taken for stations' readings. List "
            "them in keep=, with any others that are no stations."
        )

    dated = [column for _, column in table.items() if column.dtype.kind == "M"]

    def is_time(column: pd.Series) -> bool:
        is_clock = column.dtype.kind == "O" and read_time_of_day(column) is not None
        is_part = any(repeats_a_part(column, times) for times in dated)
        return column.dtype.kind == "M" or is_clock or is_part

    return [name for name in cells if not is_time(table[name])]


def _hour_columns(names: list[str], has_station: bool) -> dict[str, dict[int, str]]:
    """Return each hour's column, by the columns' prefix: first the readings, then any flags."""
    runs: dict[str, dict[int, str]] = collections.defaultdict(dict)
    for name in names:
        if match := _NUMBERED.fullmatch(name.lower()):
            runs[match[1] or "h" * (has_station or bool(match[3]))][int(match[2])] = name
    days = {k: run for k, run in runs.items() if sorted(run) in ([*range(24)], [*range(1, 25)])}
    first = next((prefix for prefix in days if prefix in {*HOUR, "h", "he"}), None)
    if first is None:
        return {}
    return {first: days[first]} | {k: run for k, run in days.items() if {*run} == {*days[first]}}


def _by_hour(
    table: pd.DataFrame, runs: dict[str, dict[int, str]], value: str, time: str
) -> pd.DataFrame:
    dated = [name for name in table if table[name].dtype.kind == "M"]
    day = dated[0] if time not in table and len(dated) == 1 else time
    require_columns(table, [day])
    if (days := as_times(table[day])).dtype.kind != "M":
        raise ValueError(f"Column {day!r} holds numbers, and hours need dates. Convert it.")
    (_, cells), *others = runs.items()
    hours, used = sorted(cells), [name for run in runs.values() for name in run.values()]
    kept = table.drop(columns=[day, *used, *(f"{n}_censored" for n in used)], errors="ignore")
    if value in (*kept, time):
        raise ValueError(f"The table already has a column {value!r}. Choose another value=.")
    rows = np.repeat(np.arange(len(table)), len(hours))
    result = kept.iloc[rows].reset_index(drop=True)
    result[time] = days.array.take(rows) + np.tile(hours, len(table)).astype("timedelta64[h]")
    result = result.assign(**_readings(table, [cells[hour] for hour in hours], value))
    for prefix, run in others:
        flags = table[[run[hour] for hour in hours]].to_numpy().ravel()
        is_validity = set(pd.Series(flags).dropna().unique()) <= {"V", "N"}
        result[f"{value}_{'valid' if is_validity else prefix}"] = flags
    if kept.columns.empty and not others:
        warn(
            f"Columns {cells[hours[0]]!r} to {cells[hours[-1]]!r} are taken for a day's hours. If "
            "they are stations, rename them."
        )
    return result


def _named_like_dates(names: list[str]) -> list[str]:
    dated = [index for index, name in enumerate(names) if is_date(name, packed=True)]
    if not dated:
        raise ValueError(f"No column is named like a date: the table has {names[:8]}.")
    for index, name in enumerate(names):
        if index not in dated and (dated[0] < index < dated[-1] or name[:1].isdigit()):
            raise ValueError(
                f"Column {name!r} lies among the dates, but is not named like one. Rename it like "
                "2005-01-31, or drop it."
            )
    return [names[index] for index in dated]
