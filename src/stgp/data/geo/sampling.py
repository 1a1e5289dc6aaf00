"""`sample_raster`: covariates from a raster, at each row's place and time."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table, describe_labels, require_columns
from stgp.data.codes import describe_codes
from stgp.data.geo.crs import is_degrees, name_of, note_unknown
from stgp.data.geo.placing import places_of
from stgp.data.geo.raster import Raster
from stgp.data.geo.sources import Layers, RasterSource, opened
from stgp.data.geo.windows import values_at

METHODS = ("nearest", "bilinear", "mean")


def sample_raster(
    table: pd.DataFrame,
    source: RasterSource,
    name: str | None = None,
    *,
    layer: str | int | None = None,
    method: str | None = None,
    radius: float | None = None,
    coords: Sequence[str] | None = None,
    crs: object = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Add a raster's values, at each row's place and time, to a table.

    Only the windows of the raster that hold rows are read, so it may be larger than memory. The
    file's scale, offset and valid range are applied. GeoTIFFs and projections need the extra
    `geo`, but a grid in degrees from NetCDF or xarray does not.

    Parameters
    ----------
    table : DataFrame or GeoDataFrame
        A GeoDataFrame of points, or a pandas, polars or Arrow table with coordinates.
    source : path, xarray.DataArray, xarray.Dataset, rasterio dataset or dict
        The raster, in any coordinate reference system (CRS). A path names a GeoTIFF or a NetCDF
        file. A dict from names to rasters gives a column for each. A NetCDF or xarray variable
        needs longitudes and latitudes, which may differ in every cell, or x and y with a CF grid
        mapping.
    name : str, optional
        The name of the new column. By default each layer gives a column of its own name.
    layer : str or int, optional
        The name of the variable or band to read, or a band's number from 1. It is needed with
        `name` if there are several layers and none is called `name`.
    method : {"nearest", "bilinear", "mean"}, optional
        `"nearest"` takes the cell that holds the place. `"bilinear"` interpolates, and passes over
        neighbours without data. `"mean"` averages the cells with data whose centres lie within
        `radius`, and takes the place's own cell if there are none. The default is `"mean"` if
        `radius` is given, and otherwise `"nearest"`.
    radius : float, optional
        The radius for `"mean"`. It is in km if the table's coordinates are degrees, and otherwise
        in their units. The circle is drawn in the plane that touches the place, and may be up to
        3,000 cells wide.
    coords : pair of str, optional
        The columns of the coordinates. They are not needed if the table has a geometry, columns
        named like longitude and latitude, or `x` and `y`.
    crs : str, int or pyproj.CRS, optional
        The CRS of the coordinates, such as `"EPSG:25832"`. By default it is the geometry's, or
        WGS 84 for degrees.
    time : str, optional
        The column of times, for a raster that has times. By default it is the table's only column
        of dates.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        A copy of the table, with the new columns. A row gets NaN if it lies outside the raster's
        area or period, or on a cell without data.

    Raises
    ------
    ValueError
        If the coordinates, the layer or the column of times cannot be found, if the new column's
        name is taken, if `method` and `radius` disagree or the radius is too large, or if the
        source is not a grid with coordinates.
    TypeError
        If `table` is not a table, or `source` is of another type.
    FileNotFoundError
        If there is no file at the path.
    ImportError
        If the extra `geo` is needed, and is not installed.

    Warns
    -----
    UserWarning
        If some rows get NaN, if the values look like a code for missing data, or if only one of
        the table and the raster has a CRS, which the other is then taken to share. Also if the
        rows are whole days and the raster is hourly, since they get midnight's value and not the
        day's mean.

    Notes
    -----
    Each row gets one of the raster's time steps:

    - If the steps have CF bounds, it gets the step that holds its time.
    - If they are a day, a month or a year apart, it gets the step of its own calendar day, month
      or year, by its local clock.
    - Otherwise it gets the nearest step, within half a step. If the rows have a time zone, the
      raster's hours are taken to be in UTC.

    A layer with a single time is taken to be time-constant, unless `time` is given and some row
    has that time.

    Examples
    --------
    >>> import pandas as pd
    >>> import xarray as xr
    >>> import stgp
    >>> axes = {"lat": [50.0, 51.0], "lon": [9.0, 10.0]}
    >>> heights = xr.DataArray([[100, 200], [300, 400]], axes, ("lat", "lon"))
    >>> table = pd.DataFrame({"lon": [9.1, 9.8], "lat": [50.2, 51.0]})
    >>> stgp.data.sample_raster(table, heights, name="altitude")
       lon   lat  altitude
    0  9.1  50.2     100.0
    1  9.8  51.0     400.0
    """
    method = method or ("nearest" if radius is None else "mean")
    if method not in METHODS or (method == "mean") != (radius is not None):
        raise ValueError(f"method must be one of {METHODS}, with radius= for 'mean' alone.")
    if radius is not None and not (isinstance(radius, numbers.Real) and 0 < radius < math.inf):
        raise ValueError(f"radius must be a positive number, not {radius!r}.")
    places, own = places_of(table, coords, crs)
    result = (table if isinstance(table, pd.DataFrame) else as_table(table)).copy()
    with opened(source) as layers:
        rasters = _chosen(layers, name, layer)
        if taken := [column for column in rasters if column in result]:
            raise ValueError(f"The table has a column {taken[0]!r}. Drop it, or change name=.")
        for column, raster in rasters.items():
            times = _times(result, time, raster)
            values, gaps = sampled(raster, result.index, places, own, times, method, radius)
            result[column] = values
            if gaps:
                warn(f"Column {column!r} is missing in some rows. {gaps}")
            remedy = "If so, state it as the raster's nodata, or replace it with NaN."
            for note in describe_codes(pd.DataFrame(result[[column]]), remedy):
                warn(note)
    return result


def sampled(
    raster: Raster,
    index: pd.Index,
    places: np.ndarray,
    crs: str | None,
    times: pd.Series | None,
    method: str = "nearest",
    radius: float | None = None,
) -> tuple[np.ndarray, str]:
    """Return the values, and a description of the rows that have none."""
    note_unknown(("the table", crs), ("the raster", raster.crs))
    steps = None if raster.steps is None or times is None else raster.steps.of(times)
    values, is_inside = values_at(raster, places, crs, steps, method, radius)
    if radius is not None and is_inside.any():
        _note_small(raster, places[is_inside][:1], crs, radius)
    is_timely, reasons = np.full(len(places), True) if steps is None else steps >= 0, []
    if not is_inside.all():
        corners = raster.frame.place(np.array([[0.0, 0.0], raster.shape[::-1]]))
        where = " to ".join(f"({x:.7g}, {y:.7g})" for x, y in corners)
        where += f" in {name_of(raster.crs)}" if raster.crs else ""
        rows = describe_labels(index, ~is_inside)
        reasons.append(f"The raster, from {where}, does not reach {rows}.")
    if raster.steps is not None and not is_timely.all():
        first, last = pd.Series(raster.steps.times).agg(["min", "max"])
        reasons.append(
            f"The raster's steps, from {first} to {last}, lack the time of "
            f"{describe_labels(index, ~is_timely)}."
        )
    if (empty := np.isnan(values) & is_inside & is_timely).any():
        reasons.append(f"The raster has no data at {describe_labels(index, empty)}.")
    return values, " ".join(reasons)


def _note_small(raster: Raster, place: np.ndarray, crs: str | None, radius: float) -> None:
    if is_degrees(crs or raster.crs):
        return
    ends = raster.frame.locate(raster.own(place + np.array([[0, 0], [radius, 0]]), crs))
    if np.linalg.norm(ends[1] - ends[0]) < 0.1:
        warn(
            f"A radius of {radius:g} is less than a tenth of a cell, so each row gets its own "
            "cell. It is in the units of the table's coordinates, such as metres."
        )


def _chosen(layers: Layers, name: str | None, layer: str | int | None) -> dict[str, Raster]:
    if layer is not None:
        if (raster := layers.find(layer)) is None:
            raise ValueError(f"The raster has the layers {list(layers.makers)}, not {layer!r}.")
        rasters = [raster]
    elif name is not None:
        rasters = [layers.one(name, "Choose one with layer=.")]
    else:
        rasters = [make() for make in layers.makers.values()]
    if name is None and not all(raster.name for raster in rasters):
        raise ValueError("The raster's layer has no name. Name the new column with name=.")
    return {name or str(raster.name): raster for raster in rasters}


def _times(table: pd.DataFrame, time: str | None, raster: Raster) -> pd.Series | None:
    if time is not None:
        require_columns(table, [time])
    if raster.steps is None:
        return None
    if len(raster.steps.times) == 1:
        if time is not None and (raster.steps.of(table[time]) >= 0).any():
            return table[time]
        if time is not None:
            warn(f"The raster's one time is no row's, so {raster.name!r} is taken not to change.")
        return None
    dated = [str(name) for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    dated = dated or [name for name in ("date", "time") if name in table]
    if time is None and len(dated) != 1:
        raise ValueError(
            f"The raster has {len(raster.steps.times):,} times. Name the table's column of times "
            f"with time={f', one of {dated}' * bool(dated)}, or pass one step or their mean."
        )
    return table[time or dated[0]]
