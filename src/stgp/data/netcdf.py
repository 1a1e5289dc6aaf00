"""Open NetCDF files by the CF conventions, where xarray leaves those to its user."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"\x89HDF")

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32_767, "u2": 65_535, "i4": -2_147_483_647, "u4": 4_294_967_295}
_HUGE_FILL = 9.9692e36


def open_group(source: Path | bytes, group: str | None, notes: list[str]) -> xr.Dataset:
    """Open the group that has variables, without reading them. Its dates are NumPy's."""
    if isinstance(source, Path):
        with source.open("rb") as file:
            start = file.read(3)
    else:
        start = source[:3]
    try:
        groups = _groups(io.BytesIO(source) if isinstance(source, bytes) else source, start)
    except Exception as error:  # Each library has errors of its own for damage.
        raise ValueError(f"It is damaged, or is no NetCDF file: {error}") from None

    def close() -> None:
        for one in groups.values():
            one.close()

    try:
        dataset = _with_parents(groups, _choose(groups, group, notes))
        for name, variable in list(dataset.variables.items()):
            if " since " in str(variable.attrs.get("units", "")):
                dataset = _with_dates(dataset, str(name), notes)
    except ValueError:
        close()
        raise
    dataset.set_close(close)
    return dataset


def _groups(file: Path | io.BytesIO, start: bytes) -> dict[str, xr.Dataset]:
    if start == b"CDF":
        return {"/": xr.open_dataset(file, engine="scipy", decode_times=False, cache=False)}
    return xr.open_groups(
        file, engine="h5netcdf", decode_times=False, cache=False, phony_dims="sort"
    )


def _choose(groups: dict[str, xr.Dataset], group: str | None, notes: list[str]) -> str:
    if "format_version" in groups.get("/stgp", xr.Dataset()).attrs:
        raise ValueError("It is a saved fit, which stgp.load opens.")
    filled = [name for name, one in groups.items() if any(v.ndim for v in one.values())]
    if not filled:
        raise ValueError("It holds no variables.")
    if group is None:
        depth = min(name.rstrip("/").count("/") for name in filled)
        upper = [name for name in filled if name.rstrip("/").count("/") == depth]
        group = upper[0] if len(upper) == 1 else None
        if group and (others := [name for name in filled if name != group]):
            notes.append(f"The group {group!r} is read. For one of {others[:8]}, pass group=.")
    if group is None or (path := "/" + group.strip("/")) not in filled:
        raise ValueError(f"Its groups with variables are {filled[:20]}. Choose one with group=.")
    return path


def _with_parents(groups: dict[str, xr.Dataset], path: str) -> xr.Dataset:
    """Return a group, with the coordinates that it inherits from the groups above it."""
    dataset = groups[path].copy()
    while path != "/":
        path = path.rpartition("/")[0] or "/"
        for name, values in groups[path].coords.items():
            fits = all(dataset.sizes.get(dim) == size for dim, size in values.sizes.items())
            if fits and name not in dataset.variables:
                dataset = dataset.assign_coords({name: values.variable})
    return dataset


def _with_dates(dataset: xr.Dataset, name: str, notes: list[str]) -> xr.Dataset:
    """Decode a variable of times and its bounds, or leave both as numbers and say why."""
    attrs = dataset[name].attrs
    if dataset[name].dtype.kind not in "iuf":
        return dataset
    clock = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    decoded = {}
    for own in filter(dataset.variables.__contains__, [name, attrs.get("bounds")]):
        variable = dataset.variables[own]
        if variable.dtype.kind == "M":
            continue
        numbers = variable.values
        is_gap = np.isnan(numbers) | invalid_cells(numbers, dataset[own])
        plain = xr.Dataset({"values": (variable.dims, np.where(is_gap, 0, numbers), clock)})
        try:
            dates = real_dates(xr.decode_cf(plain)["values"].values)
        except (ValueError, OverflowError) as error:
            reason = f"Its units {attrs['units']!r} give no dates."
            reason = str(error) if isinstance(error, NoSuchDate) else reason
            notes.append(f"The variable {name!r} stays numbers, in {attrs['units']}. {reason}")
            return dataset
        others = {key: value for key, value in variable.attrs.items() if key not in clock}
        decoded[own] = xr.Variable(
            variable.dims, np.where(is_gap, np.array("NaT", dates.dtype), dates), others
        )
    coords = {key: decoded.pop(key) for key in list(decoded) if key in dataset.coords}
    return dataset.assign_coords(coords).assign(decoded)


class NoSuchDate(ValueError):
    """A model's calendar has a day that the real one lacks."""


def real_dates(values: np.ndarray) -> np.ndarray:
    """Turn dates in a model's calendar, such as `noleap`, into real dates that read the same."""
    if values.dtype.kind != "O" or not hasattr(values.flat[0], "calendar"):
        return values
    dates = []
    for one in values.flat:
        try:
            dates.append(np.datetime64(one.isoformat(), "us"))
        except ValueError:
            month = pd.Timestamp(2000, one.month, 1).month_name()
            raise NoSuchDate(
                f"The calendar {one.calendar!r} has days that no real year has, such as "
                f"{'30 February' if one.calendar == '360_day' else f'{one.day} {month}'}. For "
                "real dates, use xarray's convert_calendar."
            ) from None
    are_near = all(1700 < one.year < 2250 for one in values.flat)  # Older xarrays hold only those.
    return np.array(dates, "M8[ns]" if are_near else "M8[us]").reshape(values.shape)


def invalid_cells(values: np.ndarray, variable: xr.DataArray) -> np.ndarray:
    """Mark the values, of some part of a variable, that are out of range or were never written.

    A variable that has been computed with has lost its encoding, and its range no longer applies.
    """
    bad, encoding = np.zeros(values.shape, bool), variable.encoding
    if values.dtype.kind not in "iuf" or "dtype" not in encoding:
        return bad
    stored = np.dtype(encoding["dtype"])
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = (values.astype(float) - offset) / scale
    packed = np.rint(packed) if stored.kind in "iu" else packed
    if "_FillValue" not in encoding and not unsigned:
        bad |= packed == _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    bad |= np.isclose(packed, _HUGE_FILL, rtol=1e-4)
    limits = [variable.attrs.get("valid_min"), variable.attrs.get("valid_max")]
    if np.size(variable.attrs.get("valid_range", ())) == 2:
        limits = list(variable.attrs["valid_range"])
    if variable.name in variable.dims or "east" in str(variable.attrs.get("units")):
        limits = [None, None]  # Longitudes from 0 to 360 often have the range of the others.
    for limit, beyond in zip(map(np.asarray, limits), (np.less, np.greater), strict=True):
        # Some files give a packed variable's range unpacked, in another type.
        is_other = limit.dtype.kind in "iu" and limit.dtype != stored and offset
        if limit.dtype.kind == "f" or (is_other and abs(limit - offset) <= 2**15 * abs(scale)):
            own = values if stored.kind in "iu" else packed
            bad |= beyond(own, limit) & ~np.isclose(own, limit, rtol=1e-6, atol=0)
        elif limit.dtype.kind in "iu":
            bad |= beyond(packed, limit.astype(f"u{stored.itemsize}") if unsigned else limit)
    return bad
