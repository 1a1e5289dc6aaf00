"""Put together the dates and times of day that a file keeps in several columns."""

import itertools
import re

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.words import words_of

HOUR = {"hour", "hr", "hh", "stunde", "heure", "hora", "ora", "uur", "godzina"}
_TIME = {"time", "hhmm", "zeit", "uhrzeit"}
_PARTS = {
    "year": {"year", "yyyy", "jahr", "année", "año", "ano"},
    "month": {"month", "monat", "mois", "mes"},
    "day": {"day", "tag", "jour", "día", "dia"},
    "minute": {"minute"},
}
_ZONES = {"local", "utc", "gmt", "lt", "lst", "start", "end", "ending", "beginning", "of", "day"}
_CLOCK = re.compile(r"'?(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?'?", re.I)


def is_part_of_a_time(name: str) -> bool:
    """Whether a column so named holds numbers, even if they have a leading zero."""
    words = words_of(name)
    return any(words & own and words <= own | _ZONES for own in (HOUR, *_PARTS.values()))


def with_datetimes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add a column for each pair of a date and a time of day. The two stay as they are."""
    names = [str(name) for name in table]
    dated = [name for name in names if table[name].dtype.kind == "M"]
    days = {name: table[name] for name in dated if table[name].equals(table[name].dt.normalize())}
    if not dated and (whole := _from_parts(table)) is not None:
        days = {"date": whole}
    if not days:
        return table
    clocks = {name: since for name in names if (since := time_of_day(table[name])) is not None}
    after = dict(itertools.pairwise(names))
    pairs = [(name, after[name]) for name in days if after.get(name) in clocks]
    if not pairs and len(days) == len(clocks) == len(dated or days) == 1:
        pairs = list(zip(days, clocks, strict=True))
    for day, clock in pairs:
        name = re.sub("date(?![a-z])", "datetime", day) if len(pairs) > 1 else "datetime"
        name = f"{day} {clock}" if name in table else name
        since, minutes = clocks[clock], _named(table, "minute")
        if minutes is not None and table[clock].dtype.kind in "iuf" and words_of(clock) & HOUR:
            since = since + pd.to_timedelta(minutes, "min")
        moments = (days[day].dt.tz_localize(None) + since).dt.as_unit("us")
        table = table.assign(**{name: moments})
        if (lost := (moments.isna() & days[day].notna()).to_numpy()).any():
            notes.append(
                f"Column {clock!r} gives no time of day in {describe_rows(table.index, lost)}, so "
                f"{name!r} is missing there. Correct those rows, or drop them."
            )
    if not dated and not pairs and "date" not in table:
        table = table.assign(date=days["date"])
    return table


def time_of_day(column: pd.Series) -> pd.Series | None:
    """Return the time since midnight, if that is what the column holds. 24:00 ends a day."""
    words = words_of(column.name)
    if column.dtype.kind not in "iufO" or column.dtype.name == "geometry":
        return None
    is_named = bool(words & (HOUR | _TIME)) and words <= HOUR | _TIME | _ZONES
    if not is_named and not any(_CLOCK.fullmatch(str(v)) for v in column.dropna().head(20)):
        return None
    codes, found = pd.factorize(column)
    texts = [str(value).removesuffix(".0") for value in found]
    if is_named and texts and all(map(str.isdecimal, texts)):
        numbers = np.array(texts, float)
        if words & HOUR and numbers.max() <= 24:
            texts = [f"{text}:00" for text in texts]
        elif 100 <= numbers.max() <= 2400 and not (numbers % 5).any():
            texts = [f"{text.zfill(4)[:2]}:{text.zfill(4)[2:]}" for text in texts]
    seconds = np.array([*map(_seconds, texts), np.nan])[codes]
    if not texts or np.isnan(seconds[codes >= 0]).mean() > 0.2:
        return None
    return pd.Series(pd.to_timedelta(seconds, "s"), column.index)


def _seconds(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    seconds = 3600 * hour + 60 * int(match[2]) + float(match[3] or 0)
    return seconds if seconds <= 86_400 else np.nan


def _named(table: pd.DataFrame, part: str) -> pd.Series | None:
    found = (column for name, column in table.items() if str(name).lower() in _PARTS[part])
    return next((column for column in found if column.dtype.kind in "iu"), None)


def _from_parts(table: pd.DataFrame) -> pd.Series | None:
    parts = {part: _named(table, part) for part in ("year", "month", "day")}
    if any(column is None for column in parts.values()):
        return None
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    return None if dates.isna().any() else dates.dt.as_unit("us")
