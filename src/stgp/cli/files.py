"""The tables that commands read and write."""

from pathlib import Path
from typing import Any

import pandas as pd

from stgp.data.reading import read_table
from stgp.data.reshape import join_stations
from stgp.results.storage import replacing
from stgp.workflow.model import Model, column_names

_FORMULA_STARTS = ("=", "+", "-", "@")


def read_data(options: Any, model: Model, *others: str) -> pd.DataFrame:
    """Read the table and any station list. Columns take the spelling that the model has."""
    names = [*column_names(model), options.on, *others]
    codes = [options.on] * (options.stations is not None)
    shared = {
        name: getattr(options, name) for name in ("missing", "dayfirst", "decimal", "encoding")
    }
    own: Any = {name: getattr(options, name) for name in ("separator", "header", "sheet")} | {
        "numbered": True
    }
    table = read_table(options.data, names=names, text=codes + options.text, **shared, **own)
    if options.stations is None:
        return table
    stations = read_table(options.stations, names=names, text=codes, **shared)
    return join_stations(table, stations, on=options.on)


def refuse_overwriting(options: Any) -> None:
    inputs = [getattr(options, name, None) for name in ("data", "stations", "fit")]
    if options.output and options.output.resolve() in [path.resolve() for path in inputs if path]:
        raise ValueError(f"--output would replace the input {options.output}. Name another file.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            table.to_parquet(scratch, index=False)
            return
        table = table.rename(columns=_harmless)
        for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
            table[name] = table[name].astype(object).map(_harmless)
        table.to_csv(scratch, index=False, lineterminator="\r\n")  # So that either is quoted.


def _harmless(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value
