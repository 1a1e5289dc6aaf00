"""Checks on a table's columns, with errors that name the column, the rows and the remedy."""

import difflib
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Given = TypeVar("Given")

_SHOWN = 5


def describe_rows(index: pd.Index, bad: ArrayLike) -> str:
    """Name the first few rows where `bad` holds, by their index labels."""
    labels = index[np.asarray(bad)]
    shown = ", ".join(str(label) for label in labels[:_SHOWN])
    if len(labels) == 1:
        return f"row {shown}"
    return f"{len(labels):,} rows ({shown}{', ...' if len(labels) > _SHOWN else ''})"


def describe_labels(index: pd.Index, bad: np.ndarray) -> str:
    """Like `describe_rows`, but name each index label once. A cohort's days share their labels."""
    labels = index[bad].unique()
    return describe_rows(labels, np.ones(len(labels), bool))


def refuse_rows(column: pd.Series, bad: ArrayLike, problem: str, remedy: str) -> None:
    """Raise a ValueError if `bad` holds anywhere in the column."""
    if np.any(bad):
        rows = describe_rows(column.index, bad)
        raise ValueError(f"Column {column.name!r} {problem} in {rows}. {remedy}")


def as_table(data: Given) -> pd.DataFrame | Given:
    """Return a polars, Arrow or GeoPandas table as a plain pandas one, and all else as it is."""
    if isinstance(data, pd.DataFrame):
        return data if type(data) is pd.DataFrame else pd.DataFrame(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
        data = data.collect()
    return data.to_pandas() if hasattr(data, "to_pandas") and hasattr(data, "columns") else data


def require_result(table: object, maker: str) -> None:
    """Check that an argument is a table, which should have come from the function `maker`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Pass the table that {maker} returns, not a {type(table).__name__}.")


def require_columns(table: object, names: Iterable[str]) -> None:
    """Check that `table` is a DataFrame with rows, and has each column exactly once."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"Expected a pandas DataFrame, or a polars or Arrow table, not {type(table).__name__}."
        )
    present = [str(column) for column in table.columns]
    for name in names:
        if name not in table.columns:
            lowered = {column.lower().strip(): column for column in present}
            close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
            hint = f"Did you mean {lowered[close[0]]!r}?" if close else "Add it, or fix the name."
            raise ValueError(f"The table has no column {name!r}; it has {present}. {hint}")
        if present.count(str(name)) > 1:
            raise ValueError(f"The table has several columns named {name!r}. Keep one of them.")
    if len(table) == 0:
        raise ValueError("The table has no rows. Check the filter that produced it.")


def numbers(column: pd.Series, *, allow_missing: bool = False) -> np.ndarray:
    """Return a column as finite floats, with NaN for missing values if they are allowed."""
    if column.dtype.kind in "Mmc":
        raise ValueError(f"Column {column.name!r} holds {column.dtype}. Convert it to numbers.")
    converted = column
    if not pd.api.types.is_numeric_dtype(column):
        converted = pd.to_numeric(column.astype(object), errors="coerce")
        text = converted.isna().to_numpy() & column.notna().to_numpy()
        if text.any():
            problem = f"holds text such as {column[text].iloc[0]!r}, not numbers,"
            refuse_rows(column, text, problem, "Convert or remove those values.")
    values = converted.to_numpy(float, copy=True, na_value=np.nan)
    refuse_rows(column, np.isinf(values), "is infinite", "Correct those values or drop the rows.")
    if not allow_missing:
        refuse_missing(column, np.isnan(values))
    return values


def refuse_missing(column: pd.Series, missing: ArrayLike) -> None:
    refuse_rows(column, missing, "is missing (NaN)", "Fill in those values or drop the rows.")
