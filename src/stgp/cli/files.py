"""The tables that commands read and write."""

import contextlib
from argparse import Namespace
from pathlib import Path

import pandas as pd

from stgp._warnings import collected
from stgp.data.clock import Clock
from stgp.data.geo.distances import distance_to
from stgp.data.geo.sampling import sample_raster
from stgp.data.geo.sources import RasterSource, holds_a_raster
from stgp.data.joining import join_stations
from stgp.data.reading import read_table
from stgp.results.storage import replacing
from stgp.workflow.model import Model, column_names, placement

_FORMULA_STARTS = ("=", "+", "-", "@")
_FOR_ALL_TABLES = ("missing", "dayfirst", "decimal", "encoding", "max_gigabytes")
_FOR_THE_DATA = ("separator", "header", "sheet", "member", "group", "layer")


def read_data(
    options: Namespace, model: Model, *others: str, clock: Clock | None = None
) -> pd.DataFrame:
    """Read the table, and add any station list, rasters and distances.

    Columns take the spelling that they have in the model, or in `others`. `clock` is a saved fit's.
    """
    theirs = options.stations_on or options.on
    names = [*column_names(model), options.on, theirs, *others]
    codes = [options.on] * (options.stations is not None)
    shared = {name: getattr(options, name) for name in _FOR_ALL_TABLES}
    own = {name: getattr(options, name) for name in _FOR_THE_DATA}
    own["numbered"] = True
    table = read_table(options.data, names=names, text=codes + options.text, **shared, **own)
    counted = clock.column if clock is not None and clock.calendar is None else ""
    if counted in table and table[counted].dtype.kind == "M":
        with collected():  # The fit's times are numbers, which here were read as serial dates.
            plain = read_table(options.data, names=names, text=[counted], **shared, **own)
        with contextlib.suppress(ValueError):
            table[counted] = pd.to_numeric(plain[counted]).array
    if options.stations is not None:
        try:
            stations = read_table(options.stations, names=names, text=[theirs], **shared)
        except ValueError as error:
            lacks_codes = f"no column {theirs!r}" in str(error)
            raise ValueError(f"{error}{' Name it with stations_on=.' * lacks_codes}") from None
        table = join_stations(table, stations, on=options.on, stations_on=theirs)
    if not (options.raster or options.distance):
        return table
    coords, crs, time = placement(model)
    own_coords, crs = (coords, crs) if coords and set(coords) <= set(table) else (None, None)
    time = time if time in table else None
    for name, path in map(named_file, options.raster):
        table = sample_raster(table, path, name, coords=own_coords, crs=crs, time=time)
    for name, path in map(named_file, options.distance):
        if name is None or name in table:
            raise ValueError("--distance takes NAME=FILE, with a name that the table lacks.")
        table[name] = distance_to(table, path, coords=own_coords, crs=crs).to_numpy()
    return table


def read_covariates(options: Namespace, model: Model) -> "pd.DataFrame | RasterSource | None":
    """Read --covariates. A GeoTIFF or a NetCDF grid is a raster, and any other file is a table."""
    if not options.covariates:
        return None
    if isinstance(source := rasters(options.covariates), dict) or holds_a_raster(source):
        return source
    shared = {name: getattr(options, name) for name in _FOR_ALL_TABLES}
    return read_table(source, names=[*column_names(model), *options.by], **shared)


def rasters(items: list[str]) -> Path | dict[str, Path]:
    """Read a repeated [NAME=]FILE flag, as one unnamed file or as a dict of named ones."""
    named = list(map(named_file, items))
    if len(named) == 1 and named[0][0] is None:
        return named[0][1]
    if len({name for name, _ in named} - {None}) < len(named):
        raise ValueError("Give each of several rasters a name of its own, as NAME=FILE.")
    return {str(name): path for name, path in named}


def named_file(item: str) -> tuple[str | None, Path]:
    """Split [NAME=]FILE. An existing file whose own name holds "=" is not split."""
    name, equals, rest = item.partition("=")
    is_named = equals and not Path(item).expanduser().exists()
    return (name, Path(rest).expanduser()) if is_named else (None, Path(item).expanduser())


def refuse_overwriting(options: Namespace) -> None:
    given = vars(options)
    inputs = [given.get(name) for name in ("data", "stations", "fit", "polygons", "weights")]
    for name in ("grid", "raster", "distance", "covariates"):
        inputs += [named_file(item)[1] for item in given.get(name, ())]
    taken = [Path(path).expanduser().resolve() for path in inputs if path]
    if options.output and options.output.resolve() in taken:
        raise ValueError(f"--output would replace the input {options.output}. Name another file.")


def with_results(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Put results beside their input rows. An input column with a result's name gets a prefix."""
    shapes = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    table = table.drop(columns=shapes).rename(columns={name: f"input_{name}" for name in results})
    return pd.concat([part.reset_index(drop=True) for part in (table, results)], axis=1)


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as scratch:
        if path.suffix.lower() == ".parquet":
            table.to_parquet(scratch, index=False)
            return
        table = table.rename(columns=_harmless)
        for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
            table[name] = table[name].astype(object).map(_harmless)
        # With this ending, a cell that holds either of its two characters is quoted.
        table.to_csv(scratch, index=False, lineterminator="\r\n")


def _harmless(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value
