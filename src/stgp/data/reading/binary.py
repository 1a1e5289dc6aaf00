"""Open Excel, Parquet and NetCDF files, which their first bytes tell apart."""

import contextlib
import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from stgp.data import netcdf
from stgp.data.checks import describe_rows
from stgp.data.reading.delimited import Rows
from stgp.data.reading.numerals import EXACT_POINT

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_MAX_ROWS = 100_000_000  # That a NetCDF file's dimensions may unfold to.


def read_typed(
    data: bytes, group: str | None, layer: str | None, notes: list[str]
) -> pd.DataFrame | None:
    """Read a file whose columns have types, or return None if it is of another kind."""
    if data.startswith(b"PAR1"):
        with _opening("Parquet"):
            table = pd.read_parquet(io.BytesIO(data))
        for name, column in table.items():
            if isinstance(column.dtype, pd.ArrowDtype):
                table[name] = column.array.__arrow_array__().to_pandas().array
        labels = [name for name in table.index.names if name is not None and name not in table]
        return (table.reset_index(labels) if labels else table).reset_index(drop=True)
    if not data.startswith(netcdf.SIGNATURES):
        return None
    with netcdf.open_group(data, group, notes) as dataset:
        return _unfold(dataset, layer, notes)


def _unfold(dataset: xr.Dataset, layer: str | None, notes: list[str]) -> pd.DataFrame:
    """Give a row to each cell of the variable `layer`, or of the largest."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    variables = [v for name, v in dataset.data_vars.items() if v.ndim and name not in bounds]
    if not variables:
        raise ValueError("It holds no variables.")
    chosen = [v for v in variables if layer is None or str(v.name).lower() == layer.lower()]
    if not chosen:
        raise ValueError(f"Its variables are {[v.name for v in variables]}, and not {layer!r}.")
    dims = max(chosen, key=lambda variable: (variable.size, variable.ndim)).dims
    if (count := math.prod(dataset.sizes[dim] for dim in dims)) > _MAX_ROWS:
        raise ValueError(
            f"It would make {count:,} rows. Select a part of it with xarray, or take its values at "
            "your places with stgp.data.sample_raster."
        )
    single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in dims]
    if others := [v.name for v in variables if not set(v.dims) <= {*dims, *single}]:
        notes.append(
            f"The variables {others} have other dimensions than {dims}, and are left out. For the "
            "cells of one of them, name it with layer=."
        )
    dataset = dataset[[v.name for v in variables if v.name not in others]]
    dataset = dataset.squeeze([dim for dim in single if dim in dataset.dims], drop=True)
    with _opening("NetCDF"):
        table = dataset.to_dataframe(dim_order=dims).reset_index()
    for name in dataset.variables.keys() & set(table):
        if (bad := netcdf.invalid_cells(table[name].to_numpy(), dataset[name])).any():
            table[name] = table[name].mask(bad)
            notes.append(
                f"The variable {name!r} is outside its valid range, or was never written, in "
                f"{describe_rows(table.index, bad)}. It is missing there."
            )
    counters = [dim for dim in dims if dim not in dataset.variables and len(dims) == 1]
    return table.drop(columns=counters)


def read_workbook(data: bytes, sheet: str | None) -> Rows | None:
    """Return a sheet's cells as text, or None if the file is no workbook."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if not data.startswith(b"PK\x03\x04"):
        return None
    import openpyxl  # Slow to import.

    sheets = {}
    with _opening("Excel"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern its styles.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs state them wrongly.
            rows = enumerate(([_text(cell) for cell in row] for row in page.rows), start=1)
            if filled := {number: row for number, row in rows if "".join(row).strip()}:
                width = max(map(len, filled.values()))
                sheets[page.title] = {k: v + [""] * (width - len(v)) for k, v in filled.items()}
    if sheet is None and len(sheets) <= 1:
        return next(iter(sheets.values()), {})
    if sheet not in sheets:
        raise ValueError(f"Its sheets with data are {list(sheets)}. Choose one with sheet=.")
    return sheets[sheet]


def _text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # A code, shown with leading zeros.
    if isinstance(value, float):
        return repr(value).replace(".", EXACT_POINT)
    return "" if value is None else str(value)


@contextlib.contextmanager
def _opening(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each library has errors of its own for damage.
        raise ValueError(f"It is damaged, or is no {kind} file: {error}") from None
