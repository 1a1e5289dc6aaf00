"""Give readings their stations' coordinates, and the rest of a station list."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, refuse_missing, require_columns
from stgp.data.design import as_labels
from stgp.data.geo.geometry import with_geometry
from stgp.data.reading.cells import tidy

_SHOWN = 20


def join_stations(
    readings: pd.DataFrame,
    stations: pd.DataFrame,
    *,
    on: str | Sequence[str] = "station",
    stations_on: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Add the columns of a station list, such as the coordinates, to a table of readings.

    Codes match whatever their letter case and surrounding spaces, and `1.0` matches `1`. Unlike
    `pandas.merge`, this never drops or repeats a reading: it refuses a station that the list
    lacks, or for which the list has differing rows.

    Parameters
    ----------
    readings : DataFrame
        The readings, with each one's station code, as a pandas, polars or Arrow table.
    stations : DataFrame or GeoDataFrame
        The station list, with one row for each station. Exact copies of a row are ignored.
    on : str or sequence of str, default "station"
        The readings' column of codes, or several columns that make a code together.
    stations_on : str or sequence of str, optional
        The same columns in the station list, if they have other names there.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        A copy of the readings, with the same rows and index, and with the list's columns added.
        The codes take the list's spelling. A list that has a geometry gives a GeoDataFrame.

    Raises
    ------
    ValueError
        If a station is not in the list or has differing rows in it, if a code or its column is
        missing, or if the two tables share a column other than the codes.
    TypeError
        If `readings` or `stations` is not a table.

    Examples
    --------
    >>> import pandas as pd
    >>> import stgp
    >>> readings = pd.DataFrame({"station": ["a1", "B2 ", "a1"], "pm10": [12.5, 20.0, 14.0]})
    >>> stations = pd.DataFrame({"station": ["A1", "B2"], "lon": [9.1, 10.4], "lat": [50.2, 51.0]})
    >>> stgp.data.join_stations(readings, stations)
      station  pm10   lon   lat
    0      A1  12.5   9.1  50.2
    1      B2  20.0  10.4  51.0
    2      A1  14.0   9.1  50.2
    """
    readings, stations = as_table(readings), as_table(stations)
    keys, theirs = ([k] if isinstance(k, str) else list(k) for k in (on, stations_on or on))
    if len(keys) != len(theirs) or not keys:
        raise ValueError(f"on and stations_on must name as many columns, not {keys} and {theirs}.")
    wanted = _codes(readings, keys, "the readings", "on")
    known = _codes(stations, theirs, "the station list", "stations_on")
    if shared := [name for name in stations if name in readings and name not in theirs]:
        raise ValueError(f"Both tables have the columns {shared}. Drop them from one.")
    stations = stations.rename(columns=dict(zip(theirs, keys, strict=True)))
    rest = stations.drop(columns=keys).astype(str).assign(**{keys[0]: known.array})
    distinct = ~rest.duplicated().to_numpy()
    stations, known = stations[distinct], known[distinct]
    if (twice := known.duplicated().to_numpy()).any():
        raise ValueError(
            f"The station list has differing rows for {_names(stations[keys][twice])}. Keep one "
            "each, or give a station that moved a code for each place."
        )
    position = pd.Index(known).get_indexer(pd.Index(wanted))
    if (position < 0).any() and (whole := pd.Index(_whole(known))).is_unique:
        position = np.where(position < 0, whole.get_indexer(pd.Index(_whole(wanted))), position)
    if (absent := position < 0).any():
        lost = wanted[absent].str.lstrip("0").isin(known.str.lstrip("0")).any()
        remedy = "Restore their leading zeros." if lost else "Add them, or drop their readings."
        raise ValueError(
            f"The station list lacks {_names(readings[keys][absent])}, in {absent.sum():,} rows of "
            f"column {on!r}. {remedy}"
        )
    result = readings.copy()
    for name in stations:
        result[name] = stations[name].iloc[position].array
    return with_geometry(result)


def _codes(table: pd.DataFrame, keys: list[str], which: str, argument: str) -> pd.Series:
    try:
        require_columns(table, keys)
    except ValueError as error:
        raise ValueError(
            f"In {which}: {error} Its codes' column is named by {argument}=."
        ) from None
    parts = []
    for key in keys:
        refuse_missing(table[key], table[key].isna())
        labels = as_labels(table[key]).astype(object)
        parts.append(labels.map({text: tidy(text).casefold() for text in labels.unique()}))
    return functools.reduce(lambda one, other: one + "/" + other, parts)


def _whole(codes: pd.Series) -> pd.Series:
    """Write the code 1.0 as 1. Whole numbers are often saved so if their column has a gap."""
    return codes.str.replace(r"(?<![^/])(\d+)\.0(?![^/])", r"\1", regex=True)


def _names(codes: pd.DataFrame) -> str:
    found = [row if len(row) > 1 else row[0] for row in codes.drop_duplicates().to_numpy().tolist()]
    more = f" and {len(found) - _SHOWN:,} more" if len(found) > _SHOWN else ""
    return f"the station{'s' * (len(found) > 1)} {', '.join(map(repr, found[:_SHOWN]))}{more}"
