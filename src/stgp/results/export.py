"""A map's summaries as an xarray Dataset that follows the CF conventions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stgp._version import __version__
from stgp.data.checks import numbers, refuse_rows
from stgp.data.times import as_times

Attributes = dict[str, dict[str, str]]

_MIN_FILL = 0.1  # The share of its grid that a table has to fill.
_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


class Axes(NamedTuple):
    """The columns that place a table's rows. With degrees, the longitude is first."""

    coords: tuple[str, str]
    time: str | None
    lonlat: bool
    pollutant: str | None = None  # The column that names them, if there are several.

    def places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if absent := [name for name in self.coords if name not in table]:
            raise ValueError(
                f"The rows have no single {absent[0]!r}, so they are no map. Aggregate by place, "
                "or join summary() to your own shapes."
            )
        return numbers(table[self.coords[0]]), numbers(table[self.coords[1]])


def grid_positions(columns: list[np.ndarray]) -> tuple[list[np.ndarray], Any] | None:
    """Return each axis's values and the rows' positions, if the rows are cells of a grid."""
    axes, at = zip(*(np.unique(column, return_inverse=True) for column in columns), strict=True)
    shape, rows = [len(axis) for axis in axes], len(columns[0])
    # A few scattered places would fill their own grid well enough, but share no line of it.
    if _MIN_FILL * np.prod(shape, dtype=float) > rows:
        return None
    places = len(np.unique(np.ravel_multi_index(at[-2:], shape[-2:])))
    if places < 1.5 * min(shape[-2:]) or len(np.unique(np.ravel_multi_index(at, shape))) < rows:
        return None
    return list(axes), at


def attributes_of(
    name: str, level: float, threshold: float | None, units: str | None
) -> Attributes:
    """Describe the columns of a prediction's summary."""
    stated = {"units": units} if units else {}
    words = {"mean": "mean", "sd": "standard deviation", "median": "median"}
    words |= {end: f"{end} end of the {100 * level:g}% interval" for end in ("lower", "upper")}
    found = {k: {"long_name": f"{name}: predictive {v}", **stated} for k, v in words.items()}
    found["exceedance"] = {"long_name": f"{name}: probability above {threshold}", "units": "1"}
    return found


def side_by_side(
    table: pd.DataFrame, axes: Axes, values: pd.DataFrame, attributes: Attributes
) -> tuple[pd.DataFrame, Axes, pd.DataFrame, Attributes]:
    """Give `to_dataset` a row for each point, with columns for each pollutant."""
    names = [*axes.coords, *filter(table.__contains__, [axes.time]), axes.pollutant]
    remedy = "Keep one row for each pollutant, place and time, or write summary() as a table."
    refuse_rows(table[axes.pollutant], table.duplicated(names), "repeats a point", remedy)
    wide = values.set_axis(pd.MultiIndex.from_frame(table[names])).unstack()
    labels = {
        f"{pollutant}_{name}".replace("/", "_"): attributes[name]
        | {"long_name": f"{pollutant} {attributes[name]['long_name']}"}
        for name, pollutant in wide.columns.to_list()
    }
    return wide.index.to_frame(), axes, pd.DataFrame(wide).set_axis(list(labels), axis=1), labels


def to_dataset(
    table: pd.DataFrame, axes: Axes, values: pd.DataFrame, attributes: Attributes
) -> xr.Dataset:
    """Lay the columns of `values` out on a grid, or else as points. Each has its `attributes`."""
    (x, y), names = axes.places(table), list(axes.coords[::-1])
    columns, labels = [y, x], [{"axis": "Y"}, {"axis": "X"}]
    for label, degrees, axis in zip(labels, _DEGREES[::-1], "yx", strict=True):
        label |= degrees if axes.lonlat else {"standard_name": f"projection_{axis}_coordinate"}
    if axes.time is not None and axes.time in table:
        times = as_times(table[axes.time])
        dated = times.dtype.kind == "M"
        times = times.dt.tz_convert(None) if dated and times.dt.tz else times  # In UTC.
        names, columns = [axes.time, *names], [times.to_numpy(), *columns]
        labels.insert(0, {"axis": "T"} | ({"standard_name": "time"} if dated else {}))
    names = [name.replace("/", "_") for name in names]
    overall = {"Conventions": "CF-1.8", "source": f"stgp {__version__}"}
    if (grid := grid_positions(columns)) is None:
        coords = {n: ("point", c, a) for n, c, a in zip(names, columns, labels, strict=True)}
        variables: Any = {k: ("point", v.to_numpy(), attributes[str(k)]) for k, v in values.items()}
        overall["featureType"] = "point"
    else:
        coords = {n: (n, c, a) for n, c, a in zip(names, grid[0], labels, strict=True)}
        variables = {}
        for name, column in values.items():
            cells = np.full([len(axis) for axis in grid[0]], np.nan)
            cells[grid[1]] = column
            variables[name] = names, cells, attributes[str(name)]
    dataset = xr.Dataset(variables, coords, overall)
    for name in names:
        dataset[name].encoding["_FillValue"] = None  # Coordinates may have no gaps.
    return dataset
