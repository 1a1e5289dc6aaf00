"""The columns by which agencies flag readings as not valid."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.words import is_pollutant, words_of

_VALIDITY = {"valid", "validity", "validité", "validite", "validez", "gültig", "gültigkeit"}
_FLAGS = {"flag", "flags", "qc", "qa"}
_GENERAL = _VALIDITY | _FLAGS | {"status", "is", "data", "name", "code", "quality", "de", "value"}
_COUNTS = {"count", "n", "num", "number", "hours", "days", "percent", "obs", "from", "to", "time"}
_COUNTS |= {"pct", "share", "fraction", "capture"}
_BAD, _NO = {"invalid", "not valid", "rejected", "suspect", "void"}, {"n", "no", "false", "f"}
_READINGS = {"value", "concentration", "conc", "measurement", "valeur", "valor", "messwert", "wert"}


def validity_flags(table: pd.DataFrame) -> list[str]:
    return [name for name in table if words_of(name) & _VALIDITY and not words_of(name) & _COUNTS]


def without_invalid(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Set the readings that are flagged as not valid to missing, if their column is clear."""
    sure, blanked = set(validity_flags(table)), {}
    measured = {name for name in table if table[name].dtype.kind in "iuf"} - sure
    usual = [name for name in measured if words_of(name) & _READINGS and not _is_flag(name)]
    for flag, bad in _invalid_rows(table):
        owner = _owner(flag, table) or (usual[0] if len(usual) == 1 and _is_general(flag) else None)
        if owner in measured:
            bad = bad & table[owner].notna().to_numpy()
        if not bad.any():
            continue
        remedy = "Drop any readings that it applies to."
        if flag in sure and owner in measured:
            blanked[str(owner)], remedy = table[owner].mask(bad), f"So {owner!r} is missing there."
        notes.append(
            f"Column {flag!r} flags {describe_rows(table.index, bad)} as not valid. {remedy}"
        )
    return table.assign(**blanked)


def describe_flags(table: pd.DataFrame) -> list[str]:
    """Describe the numeric flags that vary. Agencies disagree on whether 0 is good or bad."""
    named = [name for name in table if words_of(name) & _FLAGS and not words_of(name) & _VALIDITY]
    return [
        f"Column {name!r} holds the flags {sorted(table[name].dropna().unique().tolist())}, which "
        "are not applied. If some of them mark invalid readings, drop those rows."
        for name in named
        if table[name].dtype.kind in "iuf"
        and 1 < table[name].nunique() < 10
        and (_is_general(name) or _owner(name, table))
    ]


def describe_invalid(readings: pd.DataFrame, response: str, used: Collection[str]) -> list[str]:
    """Describe the rows that are flagged, unless the flag is named after something else."""
    return [
        f"Column {name!r} flags {describe_rows(readings.index, bad)} as not valid, but they are "
        f"fitted as readings of {response!r}. Drop those rows."
        for name, bad in _invalid_rows(readings)
        if name not in used and (_is_general(name) or _owner(name, readings) == response)
    ]


def _invalid_rows(table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    sure = set(validity_flags(table))
    for name in filter(_is_flag, table):
        if (column := table[name]).dtype.kind in "iufb":
            values = column.to_numpy(float, na_value=np.nan)
            bad = (name in sure and not (values > 9).any()) & (values <= 0)
        else:
            refused = _BAD | _NO if name in sure else _BAD
            bad = column.astype(str).str.strip().str.lower().isin(refused).to_numpy()
        if bad.any():
            yield str(name), bad


def _is_flag(name: object) -> bool:
    return bool(words_of(name) & {*_VALIDITY, *_FLAGS, "status"})


def _is_general(flag: str) -> bool:
    """Whether a flag's name is generic, like "status", and so refers to no particular column."""
    return words_of(flag) <= _GENERAL and not any(map(str.isdigit, flag))


def _owner(flag: str, table: pd.DataFrame) -> str | None:
    """Return the column of readings whose name the flag's begins with."""
    starts = (flag[: gap.start()] for gap in reversed(list(re.finditer("[ _.]", flag))))
    found = (name for name in starts if name in table)
    return next((n for n in found if table[n].dtype.kind == "f" or is_pollutant(n)), None)
