"""Make a raster of an xarray variable, by its coordinates and its CF grid mapping."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from stgp.data import netcdf
from stgp.data.geo.crs import WGS84, crs_text, is_degrees, metres_per_unit
from stgp.data.geo.frames import AxesFrame, CurvedFrame, Frame
from stgp.data.geo.globe import narrowest
from stgp.data.geo.libraries import need
from stgp.data.geo.raster import Raster
from stgp.data.geo.steps import Steps
from stgp.data.space import role_of

_NAMES = ({"x", "easting", "rlon"}, {"y", "northing", "rlat"})
_UNITS = re.compile("degrees?_?e(ast)?"), re.compile("degrees?_?n(orth)?")
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometers": 1000.0, "kilometre": 1000.0}


def layers_of(dataset: xr.Dataset) -> list[str]:
    """Name the variables that are maps, and not their coordinates or bounds."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim >= 2
        and variable.dtype.kind in "iufb"
        and name not in bounds
        and _degrees(variable) is None
    ]


def raster_of(dataset: xr.Dataset, key: str, name: str | None) -> Raster:
    dataset = _in_one_piece(dataset)
    array = dataset[key]
    frame, dims, crs = _placed(dataset, array)
    steps, time = _steps(dataset, array, dims)
    others = [dim for dim in array.dims if dim not in (*dims, time)]
    if longer := [str(dim) for dim in others if array.sizes[dim] > 1]:
        raise ValueError(
            f"The variable {key!r} has the further dimension {longer[0]!r}. Choose one slice, as "
            f"with xarray.open_dataset(path).isel({longer[0]}=0), or give it dates."
        )
    # Some readers, such as rioxarray, leave the fill value and the packing to their user.
    fills = [array.attrs[k] for k in ("_FillValue", "missing_value") if k in array.attrs]
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)

    def read(moments: slice, rows: slice, columns: slice) -> np.ndarray:
        part: dict[object, slice | int] = {dims[0]: rows, dims[1]: columns}
        part |= dict.fromkeys(others, 0) | ({time: moments} if time else {})
        stored = array.variable.isel(part).load().transpose(..., *dims).values
        values = stored.astype(float) * scale + offset
        values[netcdf.invalid_cells(stored, array)] = np.nan
        for fill in fills:
            values[np.isin(stored, np.asarray(fill).astype(stored.dtype))] = np.nan
        return values if time else values[None]

    return Raster(name, crs, (array.sizes[dims[0]], array.sizes[dims[1]]), frame, steps, read)


def _in_one_piece(dataset: xr.Dataset) -> xr.Dataset:
    """Reorder the longitudes of a region that the seam splits, as 0 to 360 splits Europe."""
    for name in dataset.dims:
        if name in dataset.coords and _degrees(dataset[name]) == 0:
            lon = dataset[name].values.astype(float)
            gaps = np.abs(np.diff(np.sort(lon)))
            if len(gaps) > 1 and gaps.max() > 3 * np.median(gaps) and narrowest(lon).any():
                return dataset.isel({name: np.argsort(lon + narrowest(lon))})
    return dataset


def _placed(dataset: xr.Dataset, array: xr.DataArray) -> tuple[Frame, tuple[str, str], str | None]:
    """Return the frame, the dimensions of its rows and columns, and the CRS."""
    beside = [dataset[name] for name, v in dataset.variables.items() if {*v.dims} <= {*array.dims}]
    crs = _crs(dataset, array)
    planar, degrees = (
        [next((v for v in beside if v.ndim and kind(v) == axis), None) for axis in (0, 1)]
        for kind in (_planar, _degrees)
    )
    for (x, y), own in [(planar, crs)] * bool(crs) + [(degrees, WGS84), (planar, None)]:
        if x is None or y is None:
            continue
        own = crs if own == WGS84 and is_degrees(crs) and x.ndim == 1 else own
        if x.ndim == y.ndim == 1 and x.dims != y.dims:
            frame = AxesFrame(_axis(x, own), _axis(y, own))
            return frame, (str(y.dims[0]), str(x.dims[0])), own
        if own == WGS84 and x.ndim >= 2 and x.dims == y.dims and min(x.shape[-2:]) > 1:
            lon, lat = (one[(0,) * (x.ndim - 2)].values.astype(float) for one in (x, y))
            return CurvedFrame(lon, lat), (str(x.dims[-2]), str(x.dims[-1])), WGS84
    raise ValueError(
        f"The variable {array.name!r}, with the dimensions {array.dims}, has no coordinates of a "
        "grid. Give it lon and lat, or x and y with a CRS, by xarray's assign_coords."
    )


def _planar(variable: xr.DataArray) -> int | None:
    """Return 0 if the variable is a planar x, 1 if it is a y, and otherwise None."""
    attrs = variable.attrs
    for axis, letter in enumerate("xy"):
        stated = str(attrs.get("axis")).lower() == letter and _degrees(variable) is None
        standard = attrs.get("standard_name") == f"projection_{letter}_coordinate"
        if variable.ndim == 1 and (
            stated or standard or str(variable.name).lower() in _NAMES[axis]
        ):
            return axis
    return None


def _degrees(variable: xr.DataArray) -> int | None:
    """Return 0 if the variable is a longitude, 1 if it is a latitude, and otherwise None."""
    units = str(variable.attrs.get("units", "degrees")).lower()
    for axis, role in enumerate(("lon", "lat")):
        is_named = role_of(str(variable.name)) == role and units.startswith("deg")
        if is_named or _UNITS[axis].fullmatch(units):
            return axis
    return None


def _axis(variable: xr.DataArray, crs: str | None) -> np.ndarray:
    values = variable.values.astype(float)
    if is_degrees(crs):
        values = np.unwrap(values, period=360)
        values -= 360 * (values.max() > 360)
    elif crs and (metres := _METRES.get(str(variable.attrs.get("units")).lower())):
        values = values * metres / metres_per_unit(crs)
    gaps = np.diff(values)
    if not len(gaps) or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError(
            f"The raster's coordinate {variable.name!r} needs two or more values that rise or "
            "fall. Sort it with xarray's sortby."
        )
    return values


def _crs(dataset: xr.Dataset, array: xr.DataArray) -> str | None:
    stated = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping"))
    for name in (stated.partition(":")[0], "spatial_ref", "crs"):
        attrs = dataset[name].attrs if name in dataset.variables else {}
        if text := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
            return crs_text(text)
        if attrs.get("grid_mapping_name") not in (None, "latitude_longitude"):
            pyproj = need("pyproj", "A grid mapping")
            try:
                return crs_text(pyproj.CRS.from_cf(attrs))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise ValueError(f"The grid mapping {name!r} cannot be read: {error}") from None
    text = array.attrs.get("crs") or dataset.attrs.get("crs")
    return crs_text(text) if text else None


def _steps(
    dataset: xr.Dataset, array: xr.DataArray, dims: tuple[str, str]
) -> tuple[Steps | None, str | None]:
    """Return the steps and their dimension."""
    for dim in (str(one) for one in array.dims if one not in dims):
        for name, variable in sorted(dataset.variables.items(), key=lambda item: item[0] != dim):
            if variable.dims != (dim,):
                continue
            times = netcdf.real_dates(variable.values)
            # WRF writes its times as text.
            if times.dtype.kind in "SU" and len(times[0]) >= len("2005-01-31"):
                texts = np.char.replace(times.astype(str), "_", "T")
                dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
                times = times if dates.isna().any() else dates.to_numpy()
            is_named = name == dim and dim.lower() in ("time", "t", "day", "date")
            is_numbered = is_named and times.dtype.kind in "iuf" and len(times) > 1
            if times.dtype.kind == "M" or is_numbered:
                bounds = dataset.variables.get(variable.attrs.get("bounds"))
                ends = None if bounds is None else netcdf.real_dates(bounds.values)
                return Steps(times, ends), dim
    return None, None
