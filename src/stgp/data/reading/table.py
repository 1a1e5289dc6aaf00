"""`read_table`: from a file of any supported kind to one tidy table."""

import collections
import gzip
import os
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import require_columns
from stgp.data.codes import describe_codes
from stgp.data.reading import binary, delimited
from stgp.data.reading.cells import Conventions, convert
from stgp.data.reading.header import below_header
from stgp.data.reading.numerals import EXACT_POINT, usual_decimal


def read_table(
    path: str | os.PathLike[str],
    *,
    names: Sequence[str] = (),
    text: Sequence[str] = (),
    missing: Any = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    numbered: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or NetCDF file, gzipped or not, whatever its suffix.

    Column names are trimmed and put in lower case. Numbers, dates and true or false are converted,
    and codes with leading zeros stay text. A column ``x`` with values like ``<0.5`` holds those
    limits, and gains ``x_censored``. What a file leaves ambiguous is refused.

    Parameters
    ----------
    names
        Spellings to use instead of lower case, for the columns that match them but for case.
    text
        Columns to keep as text.
    missing
        Further values that mean "missing", such as ``[-999, "n.d."]``.
    dayfirst
        Whether 01/02/2024 is in February. It is needed if no day in the column is past the 12th.
    decimal, encoding, separator
        ``"."`` or ``","``, a code page such as ``"cp1250"``, and the character between cells.
    header
        The line that holds the column names, counted from 1.
    sheet
        The sheet of a workbook that has several.
    numbered
        Whether to index the rows by their lines in the file, which later errors then name.
    """
    if decimal not in (None, ".", ",") or dayfirst not in (None, True, False):
        raise ValueError("decimal must be '.', ',' or None, and dayfirst True, False or None.")
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    notes: list[str] = []
    try:
        data, rows = _unzipped(path.read_bytes()), None
        if (table := binary.read_typed(data, notes)) is None:
            if (rows := binary.read_workbook(data, sheet)) is None:
                content = delimited.decode(data, encoding, notes)
                separator = "\t" if separator in (r"\t", "tab") else separator
                separator = separator or delimited.find_separator(content)
                rows = delimited.split(content, separator, notes)
            table = below_header(rows, header, notes)
            if separator is None and (blank := table.columns[(table == "").all()].tolist()):
                notes.append(
                    f"The columns {blank} are empty. If they hold formulas, save it again."
                )
        table.columns = pd.Index(_tidy_names(table.columns, _listed(names)))
        usual = decimal or usual_decimal(table, separator)
        conventions = Conventions(_listed(missing), dayfirst, decimal, usual)
        table = _converted(table, _listed(text), conventions, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    remedy = "If so, pass missing=[{codes}]."
    for note in notes + describe_codes(table, remedy):
        warn(f"{path}: {note}")
    return table if numbered else table.reset_index(drop=True)


def _converted(
    table: pd.DataFrame, text: list[str], conventions: Conventions, notes: list[str]
) -> pd.DataFrame:
    spelling = {name.lower(): name for name in table} | {name: name for name in table}
    text = [spelling.get(name, spelling.get(name.lower(), name)) for name in text]
    require_columns(table, text)
    columns = {}
    for name in table:
        columns[name], censored = convert(table[name], name in text, conventions, notes)
        if censored is not None:
            if (flag := f"{name}_censored") in table:
                raise ValueError(f"Column {name!r} has limits, but {flag!r} is taken. Rename it.")
            columns[flag] = pd.Series(censored, table.index)
    return pd.DataFrame(columns)


def _unzipped(data: bytes) -> bytes:
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"It is cut short or damaged ({error}). Fetch it again.") from None


def _tidy_names(found: Iterable[Any], preferred: list[str]) -> list[str]:
    """Names that differ only in case keep it."""
    names = [
        " ".join(unicodedata.normalize("NFC", str(name)).replace(EXACT_POINT, ".").split())
        for name in found
    ]
    names = [name or f"column_{number}" for number, name in enumerate(names, start=1)]
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"Several columns are named {repeated[0]!r}. Rename or remove one.")
    counts = collections.Counter(name.lower() for name in names)
    preferred = [*(f"{name}_censored" for name in preferred), *preferred]
    spelling = {name.lower(): name for name in preferred}
    return [n if counts[n.lower()] > 1 else spelling.get(n.lower(), n.lower()) for n in names]


def _listed(values: Any) -> list[Any]:
    return [values] if np.isscalar(values) else list(values)
