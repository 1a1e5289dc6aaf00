"""A map's summaries as an xarray Dataset that follows the CF conventions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stgp._version import __version__
from stgp._warnings import warn
from stgp.data.checks import refuse_rows
from stgp.data.geo.crs import WGS84, metres_per_unit, parsed
from stgp.data.geo.frames import Lattice
from stgp.data.times import as_times, is_zoned
from stgp.results.axes import Axes
from stgp.results.pixels import MAX_PIXELS, fill_a_grid

Attributes = dict[str, dict[str, str]]

_MAPPING = "crs"
_NOISE = 1e-4  # GDAL tolerates an error of this size in a coordinate.
_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
        'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
    ),
}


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
    points = wide.index.to_frame()
    if "area" in table:
        points["area"] = table.groupby(names[:-1], observed=True)["area"].first()
    return points, axes, pd.DataFrame(wide).set_axis(list(labels), axis=1), labels


def times_of(table: pd.DataFrame, axes: Axes, *, in_utc: bool) -> pd.Series | None:
    if axes.time is None or axes.time not in table:
        return None
    times = as_times(table[axes.time])
    return times.dt.tz_convert(None) if in_utc and is_zoned(times) else times


def to_dataset(
    table: pd.DataFrame,
    axes: Axes,
    values: pd.DataFrame,
    attributes: Attributes,
    *,
    for_gdal: bool = False,
) -> xr.Dataset:
    """Lay the columns of `values` out on a grid, or else as points. Each has its `attributes`."""
    columns, names = list(axes.places(table)[::-1]), list(axes.coords[::-1])
    labels = _axis_labels(axes)[::-1]
    if (times := times_of(table, axes, in_utc=True)) is not None:
        names, columns = [str(axes.time), *names], [times.to_numpy(), *columns]
        is_dated = times.dtype.kind == "M"
        labels.insert(0, {"axis": "T"} | ({"standard_name": "time"} if is_dated else {}))
    names = [name.replace("/", "_") for name in names]
    overall = {"Conventions": "CF-1.8", "source": f"stgp {__version__}"}
    if (grid := _gridded(table, axes, columns, values)) is None:
        coords = {n: ("point", c, a) for n, c, a in zip(names, columns, labels, strict=True)}
        arrays = {str(name): (["point"], column.to_numpy()) for name, column in values.items()}
        overall["featureType"] = "point"
    else:
        if for_gdal:
            grid.centres[-2:] = _evened(grid.lattice, names[-2:])
        coords = {n: (n, c, a) for n, c, a in zip(names, grid.centres, labels, strict=True)}
        arrays = {name: (names, image) for name, image in grid.images.items()}
    mapping = _grid_mapping(axes.system, grid and grid.lattice)
    stated = {"grid_mapping": _MAPPING} if mapping else {}
    variables = {name: (*array, attributes[name] | stated) for name, array in arrays.items()}
    dataset = xr.Dataset(variables, coords, overall)
    for name in names:
        dataset[name].encoding["_FillValue"] = None  # Coordinates may have no gaps.
    return dataset.assign_coords({_MAPPING: ((), np.int32(0), mapping)}) if mapping else dataset


def _evened(lattice: Lattice, names: list[str]) -> list[np.ndarray]:
    """Space rounded coordinates evenly, since GDAL takes all cells to be of one size."""
    if lattice.step is None:
        for name, gaps in zip(names, map(np.diff, (lattice.y, lattice.x)), strict=True):
            if len(gaps) and np.ptp(gaps) > 0.01 * gaps.min():
                warn(
                    f"Column {name!r} is not evenly spaced. xarray reads the file right, but a GIS "
                    "may misplace its cells. Predict on an even grid, or use to_geopandas()."
                )
        return [lattice.y, lattice.x]
    middles = ((edges[1:] + edges[:-1]) / 2 for edges in lattice.edges())
    pairs = zip((lattice.x, lattice.y), middles, strict=True)
    return [given if np.abs(given - even).max() < _NOISE else even for given, even in pairs][::-1]


class _Grid(NamedTuple):
    lattice: Lattice
    centres: list[np.ndarray]  # Of any times, the rows and the columns.
    images: dict[str, np.ndarray]


def _gridded(
    table: pd.DataFrame, axes: Axes, columns: list[np.ndarray], values: pd.DataFrame
) -> _Grid | None:
    if axes.lattice is None and not fill_a_grid(columns):
        return None
    places, place, pixels = axes.layout(table)
    moments, moment = np.unique(columns[0] if len(columns) > 2 else 0 * place, return_inverse=True)
    if pixels is None or len(np.unique(moment * len(places) + place)) < len(place):
        return None
    if pixels.source.size * len(moments) > max(2 * MAX_PIXELS, 10 * len(place)):
        warn("The cells fill too little of their grid, so they are laid out as points.")
        return None
    images = {}
    for name, column in values.items():
        by_place = np.full((len(moments), len(places)), np.nan)
        by_place[moment, place] = column
        images[str(name)] = pixels.image(by_place if len(columns) > 2 else by_place[0])
    centres = [moments, pixels.lattice.y, pixels.lattice.x]
    return _Grid(pixels.lattice, centres[-len(columns) :], images)


def _axis_labels(axes: Axes) -> list[dict[str, str]]:
    if axes.lonlat and (axes.system == WGS84 or not parsed(str(axes.crs)).is_derived):
        labels = list(_DEGREES)
    elif axes.lonlat:  # About a rotated pole.
        labels = [
            {"standard_name": f"grid_{k['standard_name']}", "units": "degrees"} for k in _DEGREES
        ]
    else:
        metres = metres_per_unit(axes.crs) if axes.crs else 0.0
        units = {"units": {1.0: "m", 1000.0: "km"}.get(metres, f"{metres} m")} if metres else {}
        labels = [{"standard_name": f"projection_{axis}_coordinate"} | units for axis in "xy"]
    return [{"axis": axis} | label for axis, label in zip("XY", labels, strict=True)]


def _grid_mapping(crs: str | None, lattice: Lattice | None) -> dict[str, object]:
    found: dict[str, object] = {}
    if crs is not None:
        found = dict(_WGS84) if crs == WGS84 else parsed(crs).to_cf()
    if lattice is not None and lattice.step and min(len(lattice.x), len(lattice.y)) == 1:
        # GDAL cannot tell the size of a single line of cells from their centres, nor turn it.
        (x, y), (width, height) = lattice.edges(), lattice.step
        found["GeoTransform"] = " ".join(map(str, (x[0], width, 0, y[0], 0, height)))
        found["spatial_ref"] = found.get("crs_wkt", "")
    return found
