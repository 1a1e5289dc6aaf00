"""`read_table`: from a file of any supported kind to one tidy table."""

import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import require_columns
from stgp.data.codes import describe_codes
from stgp.data.flags import describe_flags, validity_flags, without_invalid
from stgp.data.geo.geometry import with_geometry
from stgp.data.reading import binary, delimited
from stgp.data.reading.archives import Unpacker
from stgp.data.reading.body import below_header
from stgp.data.reading.cells import Conventions, convert
from stgp.data.reading.dates import stated_order
from stgp.data.reading.hours import with_datetimes
from stgp.data.reading.layers import read_layer
from stgp.data.reading.names import tidy_names
from stgp.data.reading.numerals import usual_decimal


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
    member: str | None = None,
    group: str | None = None,
    layer: str | None = None,
    max_gigabytes: float = 1.0,
    numbered: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or NetCDF file, zipped or not, whatever its suffix.

    A GeoPackage, GeoJSON or shapefile gives a GeoDataFrame, and needs the ``geo`` extra.

    Column names are trimmed and put in lower case. Numbers, dates and true or false are converted,
    and codes with leading zeros stay text. A column ``x`` with values like ``<0.5`` holds those
    limits, and gains ``x_censored``. A date and a time of day in two columns add ``datetime``.
    What a file leaves ambiguous is refused.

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
        The line that holds the column names, counted from 1, or False if none does.
    sheet, group, layer
        The part of a workbook, a NetCDF file or a GeoPackage that has several. In a NetCDF file,
        `layer` names the variable whose cells are the rows, which is otherwise the largest.
    member
        The file in a zip that has several. A pattern such as ``"*.csv"`` stacks all that match,
        and adds the column ``file``.
    max_gigabytes
        The most that a zip, a workbook or a gzip file may unpack to.
    numbered
        Whether to index the rows by their lines in the file, which later errors then name.
    """
    if decimal not in (None, ".", ",") or dayfirst not in (None, True, False):
        raise ValueError("decimal must be '.', ',' or None, and dayfirst True, False or None.")
    if not (isinstance(max_gigabytes, numbers.Real) and max_gigabytes > 0):
        raise ValueError(f"max_gigabytes must be a positive number, not {max_gigabytes!r}.")
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    notes: list[str] = []
    separator = "\t" if separator in (r"\t", "tab") else separator
    choices = _Choices(_listed(names), encoding, separator, header, sheet, group, layer)
    try:
        table, separator = _stacked(path, Unpacker(max_gigabytes, member), choices, notes)
        usual = decimal or usual_decimal(table, separator)
        dayfirst = stated_order(table) if dayfirst is None else dayfirst
        conventions = Conventions(_listed(missing), dayfirst, decimal, usual)
        table = with_datetimes(_converted(table, _listed(text), conventions, notes), notes)
        table = without_invalid(table, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    except MemoryError:
        raise MemoryError(f"Cannot read {path}: it does not fit in memory. Split it.") from None
    remedy = "If so, pass missing=[{codes}]."
    notes += describe_flags(table)
    notes += describe_codes(table.drop(columns=validity_flags(table)), remedy)
    for note in notes:
        warn(f"{path}: {note}")
    return with_geometry(table if numbered else table.reset_index(drop=True))


class _Choices(NamedTuple):
    """The arguments that say where a file's cells are."""

    names: list[str]
    encoding: str | None
    separator: str | None
    header: int | None
    sheet: str | None
    group: str | None
    layer: str | None


def _stacked(
    path: Path, unpacker: Unpacker, choices: _Choices, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return the cells of all the chosen files, so that each column is converted as a whole."""
    tables, separator, packed = {}, None, path.read_bytes()
    for name, data in unpacker.files(packed):
        own: list[str] = []
        where = f"In {name}: " if name else ""
        try:
            beside = path if data is packed else unpacker.beside.get(name, {})
            tables[name], separator = _cells(data, beside, choices, own)
        except ValueError as error:
            raise ValueError(f"{where}{error}") from None
        notes += [where + note for note in own]
    (first, table), *others = tables.items()
    if not others:
        return table, separator
    for name, other in others:
        if differing := sorted({*table} ^ {*other}):
            raise ValueError(
                f"Only one of {first} and {name} has the columns {differing[:8]}, so they are not "
                "stacked. Read them apart, with member=."
            )
    label = "file" if "file" not in table else "file_2"
    named = [one.assign(**{label: name}) for name, one in tables.items()]
    return pd.concat(named, ignore_index=True), separator


def _cells(
    data: bytes, beside: Mapping[str, bytes] | Path, choices: _Choices, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return one file's table with tidy names, and its separator if it is text."""
    separator = choices.separator
    table = binary.read_typed(data, choices.group, choices.layer, notes)
    table = read_layer(data, beside, choices.layer) if table is None else table
    if table is None:
        if (rows := binary.read_workbook(data, choices.sheet)) is None:
            content = delimited.decode(data, choices.encoding, notes)
            separator = separator or delimited.find_separator(content)
            rows = delimited.split(content, separator, notes)
            del content
        table = below_header(rows, choices.header, notes)
        if separator is None and (blank := table.columns[(table == "").all()].tolist()):
            notes.append(f"The columns {blank} are empty. If they hold formulas, save it again.")
    names = tidy_names(table.columns, choices.names, notes)
    return pd.DataFrame(table).set_axis(names, axis=1), separator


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


def _listed(values: Any) -> list[Any]:
    return [values] if np.isscalar(values) else list(values)
