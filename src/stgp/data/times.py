"""The one reader of times: from any dtype or spelling to instants, and to the local clock."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_missing, refuse_rows

_OFFSET = r"^(?P<wall>.*\d[T ]\d[\d:.,]*)\s*(?P<offset>Z|[+-]\d\d?(?::?\d\d)?)$"
_NUMERIC = {"integer", "floating", "mixed-integer-float"}


def as_times(column: pd.Series) -> pd.Series:
    """Return a checked column of floats or of datetimes. Text has to be in ISO 8601 form.

    A zone is kept. Rows with differing UTC offsets share none, and come in UTC.
    """
    return read_times(column)[0]


def wall_clock(column: pd.Series) -> pd.Series:
    """Like `as_times`, but as each row's own clock showed them, without a zone."""
    return read_times(column)[1]


def read_times(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return both `as_times` and `wall_clock`."""
    refuse_missing(column, column.isna())
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat
        with contextlib.suppress(ValueError):  # Read again below, to name the rows.
            times, wall = read_times(pd.Series(levels.categories))
            return _spread(times, levels.codes, column), _spread(wall, levels.codes, column)
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__().to_pandas(date_as_object=False)
        column = pd.Series(arrow.array, column.index, name=column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return read_times(column)
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMERIC:
        values = pd.Series(numbers(column), column.index, name=column.name)
        return values, values
    if kind == "datetime" and (zone := _shared_zone(column)) is not None:
        column = pd.to_datetime(column, utc=True).dt.tz_convert(zone)
    if column.dtype.kind == "M":
        return column, column.dt.tz_localize(None)
    return _from_text(column)


def stored_times(column: pd.Series) -> pd.Series:
    """Like `as_times`, but as text with offsets where no zone with a name has the local clock."""
    times, wall = read_times(column)
    if not is_zoned(times):
        return times
    if shows(times, wall) and zone_name(pd.DatetimeIndex(times)):
        return times
    return with_offsets(wall, utc_offsets(times, wall))


def is_zoned(times: pd.Series) -> bool:
    return isinstance(times.dtype, pd.DatetimeTZDtype)


def shows(times: pd.Series, wall: pd.Series) -> bool:
    """Whether the zone of `times` has the clock that each row was written in."""
    return times.dt.tz_localize(None).equals(wall)


def utc_offsets(times: pd.Series, wall: pd.Series) -> np.ndarray:
    return wall.to_numpy() - times.dt.tz_convert(None).to_numpy()


def with_offsets(wall: pd.Series, offsets: np.ndarray) -> pd.Series:
    """Write local times as categorical text, each with its UTC offset."""
    codes, pairs = pd.MultiIndex.from_arrays([wall, offsets]).factorize()
    texts = [moment.tz_localize(datetime.timezone(offset)).isoformat() for moment, offset in pairs]
    return pd.Series(pd.Categorical.from_codes(codes, texts), wall.index, name=wall.name)


def label_periods(starts: pd.Series, like: pd.Series) -> pd.Series:
    """Give local times the zone of a column, or if its UTC offsets differ, the lowest of them."""
    times, wall = read_times(like)
    if not is_zoned(times):
        return starts
    zone = times.dt.tz
    if not shows(times, wall):
        zone = datetime.timezone(pd.Timedelta(utc_offsets(times, wall).min()))
    return localize(starts, zone)


def localize(wall: pd.Series, zone: datetime.tzinfo | None) -> pd.Series:
    """Give local times a zone. A repeated time is the first, and a skipped one moves forward."""
    return wall.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """Name a time zone so that pandas finds the same wall-clock times again, if that can be."""
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(dates.tz))  # From dateutil.
    offset = f"{dates[0]:%z}"
    for candidate in (name, f"{offset[:3]}:{offset[3:5]}"):
        with contextlib.suppress(KeyError, ValueError):
            if dates.tz_convert(candidate).tz_localize(None).equals(dates.tz_localize(None)):
                return candidate
    return None


def _shared_zone(column: pd.Series) -> datetime.tzinfo | None:
    """Return the zone of datetime objects, if all have the same."""
    zones = {str(moment.tzinfo): moment.tzinfo for moment in column}
    only = zones.popitem()[1] if len(zones) == 1 else None
    return None if isinstance(only, datetime.timezone) else only  # Its name may hide its offset.


def _from_text(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    codes, found = pd.factorize(column.astype(str).str.strip())
    texts = pd.Series(found, dtype=object)
    written = texts.str.extract(_OFFSET)["wall"]
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if (bad := times.isna().to_numpy()).any():
        refuse_rows(
            column,
            bad[codes],
            f"holds values such as {texts[bad].iloc[0]!r}, not dates like 2005-01-31,",
            "Convert it with pandas.to_datetime(..., format=...), or to numbers.",
        )
    if written.isna().all():
        times = wall = times.dt.tz_localize(None)
    else:
        naive = written.isna().to_numpy()[codes]
        refuse_rows(column, naive, "has no time zone", "Give all rows one, or none.")
        wall = pd.to_datetime(written, format="ISO8601").dt.as_unit(times.dt.unit)
        if len(offsets := np.unique(utc_offsets(times, wall))) == 1:
            times = times.dt.tz_convert(datetime.timezone(pd.Timedelta(offsets[0])))
    return _spread(times, codes, column), _spread(wall, codes, column)


def _spread(values: pd.Series, codes: np.ndarray, like: pd.Series) -> pd.Series:
    return pd.Series(values.array.take(np.asarray(codes)), like.index, name=like.name)
