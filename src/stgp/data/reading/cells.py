"""Decide what a column of text holds, and convert it."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.checks import describe_rows
from stgp.data.reading import numerals
from stgp.data.reading.dates import from_serial, is_date, to_dates
from stgp.data.reading.hours import is_part_of_a_time

BLANK = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT"}
_BLANK_VALUE = {"na", "n/a", "n.a.", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "."}
_BLANK_VALUE |= {"no data", "nodata", "no_data", "no value", "not available", "missing", "invalid"}
_BLANK_VALUE |= {"---", "----", "k.a.", "#value!", "#div/0!"}
_SPACES = str.maketrans("\u00a0\u202f\u2007\u2009", "    ", "\u200b\u2060\ufeff")
_PREFIX = "(?<![a-z])(start|end|begin|obs|sample|valid|local|utc)?"
_SERIAL = re.compile(f"{_PREFIX}date(time)?(?![a-z])|datum|fecha|timestamp|日期")
# 2005013123 is an hour in a column named like _TIMED, and 20050131 is a day in one like _DATED.
_TIMED = re.compile(
    f"{_SERIAL.pattern}|{_PREFIX}time(?![a-z])|^date|^day$|zeit|yyyymm|[时時][间間]|日時|일시"
)
_DATED = re.compile(f"{_TIMED.pattern}|dat|day|time")
_TRUTH = {"true": True, "false": False}
_CODE = re.compile(r"0\d+|\d{19,}")
_LABEL = re.compile(r"(station|site|monitor)?[ _.]?(id|code)?")  # In these, 1.1 is not 1.10.
_MOST = 0.8  # A column with this share of dates was meant to hold nothing else.


class Conventions(NamedTuple):
    """How a file writes its values."""

    missing: list[str | float]
    dayfirst: bool | None
    decimal: str | None
    usual_decimal: str | None


def convert(
    column: pd.Series, keep_text: bool, conventions: Conventions, notes: list[str]
) -> tuple[pd.Series, np.ndarray | None]:
    """Return the column's values, and which of them are detection limits, if any are."""
    values, censored = _convert(column, keep_text, conventions, notes)
    if _SERIAL.search(str(column.name).lower()) and (dates := from_serial(values)) is not None:
        notes.append(
            f"Column {column.name!r} is read as a spreadsheet's serial numbers of dates, so "
            f"{values.min():g} is {dates.min():%Y-%m-%d}. If they are not, list it in text=."
        )
        return dates, censored
    return values, censored


def is_blank(text: str) -> bool:
    """Whether it means "missing" where it stands among numbers or dates."""
    return text in BLANK or text.lower() in _BLANK_VALUE


def is_value(cell: str) -> bool:
    """Whether it is a number or a date."""
    return bool(numerals.NUMERAL.fullmatch(cell := cell.strip()) or is_date(cell))


def tidy(text: str) -> str:
    """Spell alike what looks alike: accents, and spaces that do not break or do not show."""
    text = text if text.isascii() else unicodedata.normalize("NFC", text).translate(_SPACES)
    return text.strip()


def _may_be_packed(column: pd.Series) -> bool:
    """Whether a column's name allows its numbers to be dates, such as 20050131.

    Numbers that include an hour need a name that says so more plainly.
    """
    if not _DATED.search(name := str(column.name).lower()):
        return False
    first = str(next(iter(column.dropna()), ""))
    return bool(_TIMED.search(name) or not re.match(r"\s*\d{9}", first))


def _convert(
    column: pd.Series, keep_text: bool, conventions: Conventions, notes: list[str]
) -> tuple[pd.Series, np.ndarray | None]:
    name, packed = str(column.name).lower(), _may_be_packed(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "O":
        found, censored = _convert(column.astype(object), keep_text, conventions, notes)
        return (column if found.dtype.kind == "O" else found), censored
    if packed and column.dtype.kind in "iuf" and column.notna().any():
        whole_numbers = not (column.dropna() % 1).any()
        if whole_numbers and is_date(f"{column.max():.0f}", packed=True):
            column = column.astype(object).map("{:.0f}".format, na_action="ignore")
    if column.dtype.kind == "M" and not keep_text:
        return column.dt.as_unit("us"), None
    if column.dtype.kind in "iuf" and not keep_text:
        return _without_codes(column, conventions.missing), None
    kinds = ("string", "bytes", "date", "datetime", "decimal")
    if pd.api.types.infer_dtype(column) not in kinds and not keep_text:
        return column, None
    codes, found = pd.factorize(column.astype(object))
    try:
        texts = [tidy(v.decode() if isinstance(v, bytes) else str(v)) for v in found]
    except UnicodeDecodeError:  # Binary values, such as geometries.
        return column, None
    blank = set(map(str, conventions.missing))
    blank |= {""} if keep_text else BLANK

    def spread(values: ArrayLike, present: np.ndarray, fill: object, dtype: type) -> pd.Series:
        """Give each row the value of its text, if that is `present`."""
        by_text: np.ndarray = np.full(len(texts) + 1, fill, dtype)
        by_text[np.flatnonzero(present)] = values
        return pd.Series(by_text[codes], column.index, name=column.name)

    given = np.array([text not in blank for text in texts], bool)
    as_text = spread(
        np.array([t.replace(numerals.EXACT_POINT, ".") for t in texts], object)[given],
        given,
        np.nan,
        object,
    )
    given &= np.array([text.lower() not in _BLANK_VALUE for text in texts], bool)
    values = [text for text, present in zip(texts, given, strict=True) if present]
    if keep_text:
        return as_text, None
    if values and all(text.lower() in _TRUTH for text in values):
        flags = spread([_TRUTH[text.lower()] for text in values], given, None, object)
        return flags.astype("boolean" if flags.isna().any() else bool), None
    if _LABEL.fullmatch(name) and not all(map(str.isdigit, values)):
        return as_text, None
    if values and np.mean([is_date(text, packed=packed) for text in values[:50]]) >= _MOST:
        return to_dates(spread(values, given, None, object), conventions.dayfirst), None
    is_padded = is_part_of_a_time(name) and all(len(text) <= 2 for text in values)
    if not is_padded and any(_CODE.fullmatch(text) for text in values):
        return as_text, None
    if not all(numeric := [numerals.NUMERAL.fullmatch(text) is not None for text in values]):
        stray = spread(np.logical_not(numeric), given, False, bool).to_numpy()
        if stray.sum() < as_text.notna().sum() / 2:
            notes.append(
                f"Column {column.name!r} stays text, because of values such as "
                f"{as_text[stray].iloc[0]!r} in {describe_rows(column.index, stray)}. If they mean "
                "that a number is missing, list them in missing=. If it is text, list it in text=."
            )
        return as_text, None
    decimal = numerals.choose_decimal(
        str(column.name), values, conventions.decimal, conventions.usual_decimal, notes
    )
    parsed, limits = numerals.parse(values, decimal)
    whole = parsed.dtype.kind == "i" and np.append(given, False)[codes].all()
    numbers = spread(parsed, given, *((0, int) if whole else (np.nan, float)))
    censored = spread(limits, given, False, bool).to_numpy() if limits.any() else None
    return _without_codes(numbers, conventions.missing), censored


def _without_codes(column: pd.Series, missing: list[str | float]) -> pd.Series:
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    values = column.to_numpy(float, na_value=np.nan)
    # Codes in single precision, such as -999.9, are not exact.
    coded = np.isclose(values[:, None], codes.to_numpy(float), rtol=1e-7, atol=0).any(axis=1)
    return column.astype(float).mask(coded) if coded.any() else column
