"""Put together the dates and times of day that a file keeps in several columns."""

import itertools
import re

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.reading.dates import hour_of_day
from stgp.data.words import words_of

HOUR = {"hour", "hr", "hh", "stunde", "heure", "hora", "ora", "uur", "godzina"}
_TIME = {"time", "hhmm", "zeit", "uhrzeit"}
_DATE = {"date", "datum", "fecha", "jour", "data", "dd", "mm", "yyyy", "ss"}
_PARTS = {
    "year": {"year", "yyyy", "jahr", "année", "año", "ano"},
    "month": {"month", "monat", "mois", "mes"},
    "day": {"day", "tag", "jour", "día", "dia"},
    "minute": {"minute", "min"},
}
_ZONES = {"local", "utc", "gmt", "lt", "lst", "start", "end", "ending", "beginning", "of", "day"}
_UNTIL = r"(?:\s*[-\u2013]\s*\d\d?:\d\d(?::\d\d)?)?"  # A range counts by its start.
_CLOCK = re.compile(
    r"'?(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?" + _UNTIL + "'?", re.I
)


def is_part_of_a_time(name: str) -> bool:
    """Whether a column so named holds numbers, even if they have a leading zero."""
    words = words_of(name)
    is_named = any(words & own and words <= own | _ZONES for own in (HOUR, *_PARTS.values()))
    return is_named and not any(map(str.isdigit, name))


def with_datetimes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add a column for each pair of a date and a time of day. The two stay as they are."""
    names = [str(name) for name in table]
    dated = [name for name in names if table[name].dtype.kind == "M"]
    days = {name: table[name] for name in dated if table[name].equals(table[name].dt.normalize())}
    if not dated and (whole := _from_parts(table)) is not None:
        days = {"date": whole}
    if not days:
        return table
    clocks = {name: since for name in names if (since := read_time_of_day(table[name])) is not None}
    pairs = _pairs(table, days, clocks)
    if len(days) < len(dated):  # A time of day may repeat that of a column which has it.
        pairs = [pair for pair in pairs if words_of(pair[1]) - HOUR or len(clocks) > 1]
    for day, clock in pairs:
        name = re.sub("date(?![a-z])", "datetime", day) if len(pairs) > 1 else "datetime"
        name = f"{day} {clock}" if name in table else name
        since = _completed(table, clock, clocks[clock]) if len(pairs) == 1 else clocks[clock]
        table = table.assign(**{name: (days[day] + since).dt.as_unit("us")})
        if (lost := (since.isna() & days[day].notna()).to_numpy()).any():
            notes.append(
                f"The time of day is not complete in {describe_rows(table.index, lost)}, so "
                f"{name!r} is missing there. Correct column {clock!r}, or drop those rows."
            )
    if not dated and not pairs and "date" not in table:
        table = table.assign(date=days["date"])
    return table


def _pairs(
    table: pd.DataFrame, days: dict[str, pd.Series], clocks: dict[str, pd.Series]
) -> list[tuple[str, str]]:
    """Match "start date" to "start time", or else a single clock to the date before it."""

    def is_sure(day: str, clock: str) -> bool:
        """A duration, or a humidity called HR, does not tell a day's rows apart."""
        is_text = table[clock].dtype.kind == "O"
        is_named = words_of(clock) & (HOUR | _TIME if is_text else HOUR - {"hr", "hh"})
        return bool(is_named) or clocks[clock].groupby(days[day]).nunique().max() > 1

    rests = {name: words_of(name) - _DATE - HOUR - _TIME for name in (*days, *clocks)}
    pairs = [(day, clock) for day in days for clock in clocks if rests[day] == rests[clock]]
    if not pairs and len(clocks) == 1:
        beside = [
            pair
            for pair in itertools.pairwise(map(str, table))
            if pair[0] in days and pair[1] in clocks
        ]
        pairs = beside or list(zip(days, clocks, strict=False)) * (len(days) == 1)
    pairs = [pair for pair in pairs if is_sure(*pair)]
    return list(dict(reversed(pairs)).items())[::-1]  # Each date's first.


def _completed(table: pd.DataFrame, clock: str, since: pd.Series) -> pd.Series:
    """Add the minutes, and AM or PM, from any further columns that hold them."""
    following = table.iloc[:, list(table).index(clock) + 1 :].iloc[:, :1]  # "min" may be a minimum.
    if words_of(clock) & HOUR and (minutes := _named(following, "minute")) is not None:
        are_whole = not (since.dt.total_seconds() % 3600).any()
        since = since + pd.to_timedelta(minutes, "min") if are_whole else since
    for _, column in table.items():
        if _is_half(column.iloc[0]) and all(map(_is_half, column.unique())):
            half = pd.Timedelta(hours=12)
            return since % half + half * (column.str.lower() == "pm").astype(int)
    return since


def _is_half(value: object) -> bool:
    return isinstance(value, str) and value.lower() in ("am", "pm")


def read_time_of_day(column: pd.Series) -> pd.Series | None:
    """Return the time since midnight, if that is what the column holds. 24:00 ends a day."""
    words = words_of(column.name)
    if column.dtype.kind not in "iufO" or column.dtype.name == "geometry":
        return None
    is_named = bool(words & (HOUR | _TIME)) and words <= HOUR | _TIME | _ZONES
    is_named &= not any(map(str.isdigit, str(column.name)))
    if not (is_named or (column.dtype.kind == "O" and _starts_with_clocks(column))):
        return None
    codes, found = pd.factorize(column)
    texts = [str(value).removesuffix(".0") for value in found]
    if is_named and texts and all(map(str.isdecimal, texts)):
        numbers = np.array(texts, float)
        if numbers.max() <= 24:
            texts = [f"{text}:00" for text in texts]
        elif 100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():
            texts = [f"{text.zfill(4)[:2]}:{text.zfill(4)[2:]}" for text in texts]
    seconds = np.array([*map(_seconds, texts), np.nan])[codes]
    if not texts or np.isnan(seconds[codes >= 0]).mean() > 0.2:
        return None
    return pd.Series(pd.to_timedelta(seconds, "s"), column.index)


def _starts_with_clocks(column: pd.Series) -> bool:
    return any(_CLOCK.fullmatch(str(value)) for value in column.dropna().head(20))


def repeats_a_part(column: pd.Series, times: pd.Series) -> bool:
    """Whether a column holds the hour, or another part, of those times."""
    if times.dtype.kind != "M" or not is_part_of_a_time(str(column.name)):
        return False
    ended = times - pd.Timedelta(hours=1)  # 24:00 is still the old day.
    parts = [getattr(own.dt, part) for own in (times, ended) for part in _PARTS]
    return bool(
        np.any([column == part for part in (*parts, times.dt.hour, ended.dt.hour + 1)], 0).all()
    )


def _seconds(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    hour = hour_of_day(int(match[1]), match[4])
    seconds = 3600 * hour + 60 * int(match[2]) + float(match[3] or 0)
    return seconds if seconds <= 86_400 else np.nan


def _named(table: pd.DataFrame, part: str) -> pd.Series | None:
    found = (column for name, column in table.items() if str(name).lower() in _PARTS[part])
    whole = (c for c in found if c.dtype.kind in "iuf" and not (c.dropna() % 1).any())
    return next((c for c in whole if part != "minute" or c.max() < 60), None)


def _from_parts(table: pd.DataFrame) -> pd.Series | None:
    parts = {part: _named(table, part) for part in ("year", "month", "day")}
    if any(column is None for column in parts.values()):
        return None
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    is_sound = dates.notna().all() and dates.dt.year.between(1800, 2199).all()
    return None if not is_sound else dates.dt.as_unit("us")
