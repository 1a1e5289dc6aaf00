"""Dates as they are written, turned into ISO 8601 text."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_rows
from stgp.data.times import as_times

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_OF = {name[:k]: n for n, name in enumerate(_MONTHS, start=1) for k in (3, 4, len(name))}

_YEAR, _NAME = r"(?P<year>(?:1[89]|2[01])\d\d)", rf"(?P<name>{'|'.join(_MONTH_OF)})\.?"
_ANY_YEAR, _DAY = r"(?P<year>(?:1[89]|2[01])?\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?:(?:T|,?\s+|[:_])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_LAYOUTS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?{layout}{_CLOCK}", re.I | re.A)
    for layout in (
        rf"{_YEAR}[-/.:](?P<month>\d\d?)[-/.:](?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?P<mark>:)(?P<other>\d\d?):{_YEAR}",
        rf"(?P<one>\d\d?)(?P<mark>\.) ?(?P<other>\d\d?)\. ?{_YEAR}",
        r"(?P<one>\d\d)(?P<mark>\.)(?P<other>\d\d)\.(?P<year>\d\d)",
        rf"(?P<one>\d\d?)(?P<mark>[-/])(?P<other>\d\d?)[-/]{_ANY_YEAR}",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_ANY_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}",
    )
]
_PACKED_DAY = rf"{_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)"
_PACKED_CLOCK = r"(?P<hour>[01]\d|2[0-4])(?::?(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?)?(?P<zone>Z)?"
_PACKED = [
    re.compile(_PACKED_DAY + _CLOCK),
    re.compile(rf"(?=18[5-9]|19|20){_PACKED_DAY}[T _]?{_PACKED_CLOCK}"),
    re.compile(rf"{_YEAR}-(?P<month>\d\d)-(?P<day>\d\d)[T ]{_PACKED_CLOCK}"),
]
_SERIAL_ORIGIN, _SERIAL_RANGE = "1899-12-30", (25_569, 51_136)  # From 1970 to 2039.


def is_date(text: str, *, packed: bool = False) -> bool:
    """`packed` admits 20050131 and 2005013123."""
    return _parts(text, packed) is not None


def to_dates(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Convert text, in which None is missing. With several UTC offsets, it stays ISO text."""
    codes, texts = pd.factorize(column)
    parts = [_parts(text, True) for text in texts]
    unclear = [(text, p) for text, p in zip(texts, parts, strict=True) if p and "one" in p]
    if dayfirst is None and unclear:
        dayfirst = _order(str(column.name), unclear)
    written = np.array([*(p and _iso(p, dayfirst) for p in parts), None], object)[codes]
    if (bad := pd.isna(written) & (codes >= 0)).any():
        remedy = "Correct it, list it in missing=, or keep the column as it is with text=."
        refuse_rows(column, bad, f"holds {column[bad].iloc[0]!r}, which is no date,", remedy)
    result = pd.Series(written, column.index, name=column.name)
    dates = as_times(result.dropna()).dt.as_unit("us").reindex(column.index)
    return result if len({p and _zone(p) for p in parts}) > 1 else dates


def hour_of_day(hour: int, half: str | None) -> int:
    """Apply any AM or PM. Some files put one after 24:00 too."""
    return hour % 12 + 12 * (half.lower() == "pm") if half and hour <= 12 else hour


def stated_order(names: Iterable[object]) -> bool | None:
    """Whether the day comes first, if names such as ``Date(dd:mm:yyyy)`` agree on that."""
    found = re.findall(r"\b(dd\Wmm|mm\Wdd)\Wyy", " ".join(map(str, names)).lower())
    orders = {text[0] == "d" for text in found}
    return orders.pop() if len(orders) == 1 else None


def from_serial(column: pd.Series) -> pd.Series | None:
    """Return the dates that a spreadsheet shows for these numbers, if all are recent ones."""
    if column.dtype.kind not in "iuf" or column.isna().all():
        return None
    if not column.dropna().between(*_SERIAL_RANGE).all():
        return None
    days = column.astype(float)
    step = 60 if np.nanmax(np.abs(days * 1440 - np.round(days * 1440))) < 0.1 else 1  # Seconds
    seconds = np.round(days * 86_400 / step) * step  # Five decimals miss the hour by a little.
    return (pd.Timestamp(_SERIAL_ORIGIN) + pd.to_timedelta(seconds, "s")).dt.as_unit("us")


def _parts(text: str, packed: bool) -> dict[str, str] | None:
    for layout in [*_LAYOUTS, *_PACKED] if packed else _LAYOUTS:
        if match := layout.fullmatch(text.strip("'")):
            return {"half": ""} | match.groupdict("")
    return None


def _order(name: str, dates: list[tuple[str, dict[str, str]]]) -> bool:
    """Whether the day comes first, if dots or a day past the 12th show it."""
    ones, others, years, marks = (
        {p[k] for _, p in dates} for k in ("one", "other", "year", "mark")
    )
    reversible = max(map(int, others)) <= 12 and all(1 <= int(year) <= 31 for year in years)
    if reversible and ("-" in marks or len(years) > len(ones)):
        raise ValueError(
            f"Column {name!r} holds dates such as {dates[0][0]!r}, whose year may come first. If "
            "it does, write it in full. If not, pass dayfirst=True or dayfirst=False."
        )
    first, second = ([text for text, p in dates if int(p[k]) > 12] for k in ("one", "other"))
    if first and second:
        raise ValueError(
            f"Column {name!r} has the day first in {first[0]!r}, and second in {second[0]!r}. "
            "Write all its dates alike, best as 2005-01-31."
        )
    if marks == {"."} and not second:
        return True
    if not first + second and (open_ := [t for t, p in dates if int(p["one"]) != int(p["other"])]):
        raise ValueError(
            f"Column {name!r} holds dates such as {open_[0]!r}, in which the day may come first or "
            "second. Say which, with dayfirst=True or dayfirst=False."
        )
    return bool(first)


def _iso(parts: dict[str, str], dayfirst: bool | None) -> str | None:
    if "one" in parts:
        day, month = (parts["one"], parts["other"])[:: 1 if dayfirst else -1]
    else:
        day, month = parts["day"], parts.get("month") or str(_MONTH_OF[parts["name"].lower()])
    year, hour, minute = (int(parts[name] or 0) for name in ("year", "hour", "minute"))
    year += 0 if year > 99 else 1900 if year >= 69 else 2000
    second = float(parts["second"].replace(",", ".") or 0)
    hour = hour_of_day(hour, parts["half"])
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0):  # 24:00 ends a day.
        return None
    try:
        start = datetime.datetime(year, int(month), int(day))
    except ValueError:
        return None
    moment = start + datetime.timedelta(hours=hour, minutes=minute, seconds=second)
    return moment.isoformat() + _zone(parts)


def _zone(parts: dict[str, str]) -> str:
    return "+00:00" if parts["zone"].isalpha() else parts["zone"]
