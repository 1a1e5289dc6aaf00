"""Bring readings into one row each, with their stations' coordinates."""

from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, numbers, refuse_missing, require_columns
from stgp.data.design import as_labels
from stgp.data.reading.dates import is_date, to_dates

_SHOWN = 20


def wide_to_long(
    table: Any,
    *,
    value: str,
    station: str = "station",
    time: str = "date",
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Turn a table of stations by dates, or of dates by stations, into a row for each cell.

    If the table has the column `station`, the columns named like dates hold the readings, and any
    others are repeated. If it has the column `time`, every other column is a station. The readings
    go to the column `value`, and empty cells stay as missing ones. The marks that `stgp.read_table`
    gives to censored readings go to ``value + "_censored"``. `dayfirst` is as there.
    """
    table = as_table(table)
    if labels := [name for name in table.index.names if name in (station, time)]:
        table = table.reset_index(labels)
    table = table.rename(columns=str)
    require_columns(table, table.columns)
    if (station in table) == (time in table):
        raise ValueError(
            f"A wide table has one of the columns {station!r} and {time!r}, but this one has "
            f"{list(table)[:8]}. Name the column that labels its rows with station= or time=."
        )
    across = time if station in table else station
    flags = [name for name in table if name.endswith("_censored") and name[:-9] in table]
    cells = [name for name in table if name not in (*flags, station, time)]
    cells = _named_like_dates(cells) if across == time else cells
    kept = table.drop(columns=cells + flags)
    if value in (*kept, across):
        raise ValueError(f"The table already has a column {value!r}. Choose another value=.")
    names = pd.Series(cells, name=across)
    names = to_dates(names, dayfirst) if across == time else names
    result = kept.iloc[np.repeat(np.arange(len(table)), len(cells))].reset_index(drop=True)
    result[across] = names.iloc[np.tile(np.arange(len(cells)), len(table))].array
    result[value] = np.column_stack([numbers(table[c], allow_missing=True) for c in cells]).ravel()
    if flags:
        marks = table.reindex(columns=[f"{name}_censored" for name in cells], fill_value=False)
        result[f"{value}_censored"] = marks.to_numpy(bool).ravel()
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


def join_stations(readings: Any, stations: Any, *, on: str = "station") -> pd.DataFrame:
    """Add the columns of a station list to the readings, whose rows and index stay as they are.

    Codes match whatever their letter case and surrounding spaces, and take the list's spelling. A
    station that is not in the list, or that is in it twice, is an error.
    """
    readings, stations = as_table(readings), as_table(stations)
    for table in (readings, stations):
        require_columns(table, [on])
        refuse_missing(table[on], table[on].isna())
    if shared := [name for name in stations if name in readings and name != on]:
        raise ValueError(f"Both tables have the columns {shared}. Drop them from one.")
    wanted, known = (as_labels(t[on]).str.strip().str.casefold() for t in (readings, stations))
    distinct = ~stations.astype(str).assign(**{on: known.array}).duplicated().to_numpy()
    stations, known = stations[distinct], known[distinct]
    if (twice := known.duplicated().to_numpy()).any():
        raise ValueError(
            f"The station list has differing rows for {_names(stations[on][twice])}. Keep one "
            "each, or give a station that moved a code for each place."
        )
    position = pd.Index(known).get_indexer(pd.Index(wanted))
    if (absent := position < 0).any():
        lost = wanted[absent].str.lstrip("0").isin(known.str.lstrip("0")).any()
        remedy = "Restore their leading zeros." if lost else "Add them, or drop their readings."
        raise ValueError(
            f"The station list lacks {_names(readings[on][absent])}, in {absent.sum():,} rows of "
            f"column {on!r}. {remedy}"
        )
    result = readings.copy()
    for name in stations:
        result[name] = stations[name].iloc[position].array
    return result


def _names(codes: pd.Series) -> str:
    found = codes.drop_duplicates().tolist()
    more = f" and {len(found) - _SHOWN:,} more" if len(found) > _SHOWN else ""
    return f"the station{'s' * (len(found) > 1)} {', '.join(map(repr, found[:_SHOWN]))}{more}"
