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
    """Return a copy of the table with a raster's values at each row's place and time.

    Only the windows that hold rows are read. A row beyond the raster, or on nodata, gets NaN, and
    a warning names it. A file's scale and offset are applied.

    Parameters
    ----------
    table
        A GeoDataFrame of points, or a table with coordinates.
    source
        A GeoTIFF or NetCDF file, an xarray DataArray or Dataset, or an open rasterio dataset, in
        any CRS. A dict from names to those gives a column for each.
    name
        The new column. With None, each layer gives a column of its own name.
    layer
        A variable's or band's name, or a band's number from 1. It is needed if there are several,
        and none is called `name`.
    method
        ``"nearest"``, the cell that holds the place; ``"bilinear"``; or ``"mean"``, of the cells
        with data whose centres lie within `radius`. The default is the first, or with a radius the
        last.
    radius
        In km if the table's coordinates are degrees, and otherwise in their units.
    coords, crs
        The coordinates' columns and their CRS. A geometry, columns named like longitude and
        latitude, or ``x`` and ``y``, are found without them.
    time
        The column of times, for a raster that has some. By default, the only column of dates.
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
