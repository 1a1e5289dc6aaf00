"""`read_table`: from a file of any supported kind to one tidy table."""

import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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
    missing: str | float | Sequence[str | float] = (),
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
    r"""Read a table from a CSV, TSV, Excel, Parquet, NetCDF or GIS file, zipped or not.

    The format is told from the content, whatever the suffix. Column names are trimmed and **put in
    lower case**. Numbers, dates, and true or false are converted. Where a file is ambiguous, the
    error names the argument that settles it.

    Parameters
    ----------
    path : str or path-like
        The file, which may be in a zip or gzip archive. Excel files have to be .xlsx. A
        GeoPackage, GeoJSON file or shapefile needs the extra `geo`.
    names : sequence of str, default ()
        Spellings to keep in place of lower case. With `["PM10"]`, a column of that name in any
        letter case is called `PM10`.
    text : sequence of str, default ()
        Columns to keep as text.
    missing : number, str or sequence of those, default ()
        Further values that mean "missing", such as `[-999, "n.d."]`. Empty cells, `NA`, `NaN` and
        `NULL` always do. Among numbers, so do `-`, `None`, `No data` and the like.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. By default the order is shown by a day past the 12th,
        by a column name like `Date(dd:mm:yyyy)`, or by dots, with which the day comes first.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected, and `1,234` is refused if nothing else in the
        file shows the mark.
    encoding : str, optional
        The code page of a text file, such as `"cp1250"`. By default UTF-8, UTF-16 and UTF-32 are
        detected, and other text is read as cp1252 with a warning.
    separator : str, optional
        The character between cells, or `"tab"`. By default commas, semicolons, tabs, bars and
        spaces are detected.
    header : int or False, optional
        The line that holds the column names, counted from 1. By default it is found below any
        titles. False says that there are no names, and gives `column_1` and so on.
    sheet : str, optional
        The sheet to read, if a workbook has several with data.
    member : str, optional
        The file to read, if a zip has several with data. A pattern such as `"*.csv"` stacks all
        the files that match, and if there are several, adds their names in the column `file`.
    group : str, optional
        The group to read from a NetCDF file. By default it is the uppermost one that has
        variables, if there is just one.
    layer : str, optional
        The layer to read, if a GeoPackage has several. In a NetCDF file, it names the variable
        whose cells become the rows, which by default is the largest.
    max_gigabytes : float, default 1.0
        The most that a zip, a gzip file or a workbook may unpack to, in GB.
    numbered : bool, default False
        Whether to index the rows of a text file or a workbook by their lines in it, so that later
        errors name those lines. By default the rows are numbered from 0.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        The table. A GIS layer gives a GeoDataFrame.

    Raises
    ------
    FileNotFoundError
        If there is no file at the path.
    ValueError
        If an argument is invalid, or the file is damaged, is not a table, unpacks to more than
        `max_gigabytes`, or has a line with too few or too many cells. Also if it leaves unclear
        the line of names, the decimal mark, the order of day and month, or which part to read.
    MemoryError
        If the table does not fit in memory.
    ImportError
        If the file is a GIS layer, and the extra `geo` is not installed.

    Warns
    -----
    UserWarning
        If lines of units, footnotes or totals are left out, if a column seems to hold a code for
        missing values such as -999, if a few words keep a column of numbers as text, if readings
        are flagged as not valid, or if anything else had to be guessed. Rows are named by their
        lines in the file.

    See Also
    --------
    stgp.data.wide_to_long : Give each reading a row of its own.
    stgp.data.join_stations : Add the stations' coordinates.

    Notes
    -----
    - Codes with leading zeros, such as `007`, stay text.
    - If a column `x` has values like `<0.5`, it holds those detection limits, and a new column
      `x_censored` marks them. Give that column to the `censored=` of `stgp.DNNGP`.
    - A date beside a time of day adds the column `datetime`. Columns of years, months and days add
      `date`, or `datetime` if there are hours too. The original columns stay.
    - Two-digit years run from 1969 to 2068, and the names of months have to be English.
    - If a column named like "valid" flags a reading, and it is clear which column it applies to,
      the reading becomes missing.
    - A NetCDF file gives a row for each cell of one variable, with the variables and coordinates
      that share its dimensions.

    Examples
    --------
    >>> from pathlib import Path
    >>> import stgp
    >>> lines = ["Station;Date;PM10", "007;13.01.2024;12,5", "007;14.01.2024;<0,5"]
    >>> _ = Path("export.csv").write_text("\n".join([*lines, "012;13.01.2024;-999"]))
    >>> stgp.read_table("export.csv", missing=[-999])
      station       date  pm10  pm10_censored
    0     007 2024-01-13  12.5          False
    1     007 2024-01-14   0.5           True
    2     012 2024-01-13   NaN          False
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
        codes = [missing] if isinstance(missing, str | float | int | np.number) else list(missing)
        conventions = Conventions(codes, dayfirst, decimal, usual)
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


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
