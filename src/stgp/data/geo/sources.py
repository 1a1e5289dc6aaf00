"""Open the layers of a GeoTIFF, a NetCDF file, an xarray object, or a dict of those."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

from stgp._threads import SILENCING
from stgp._warnings import collected, warn
from stgp.data import netcdf
from stgp.data.geo import arrays
from stgp.data.geo.crs import crs_text
from stgp.data.geo.frames import AffineFrame
from stgp.data.geo.libraries import need
from stgp.data.geo.raster import Raster
from stgp.data.reading.delimited import TIFF

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

OneSource: TypeAlias = "str | os.PathLike[str] | xr.DataArray | xr.Dataset | DatasetReader"
RasterSource: TypeAlias = "OneSource | Mapping[str, OneSource]"

_CACHE = 128 * 2**20  # Bytes. GDAL would keep a twentieth of the machine's memory.


@dataclasses.dataclass
class Layers:
    """A source's layers, which are opened when asked for. Bands without a name have a number."""

    makers: dict[str | int, Callable[[], Raster]]

    def find(self, name: str | int) -> Raster | None:
        """Return the layer with this name, whatever its case, or this number from 1."""
        keys = list(self.makers)
        if isinstance(name, int):
            found = keys[name - 1 : name] if name > 0 else []
        else:
            found = [key for key in keys if str(key).lower() == name.lower()]
        return self.makers[name if name in found else found[0]]() if found else None

    def one(self, name: str | int | None, remedy: str) -> Raster:
        """Return the only layer, or else the named one."""
        found = self.find(1 if len(self.makers) == 1 else name or 0)
        if found is None:
            raise ValueError(f"The raster has the layers {list(self.makers)[:20]}. {remedy}")
        return found


def is_raster(value: object) -> bool:
    if isinstance(value, dict):
        return bool(value) and all(map(is_raster, value.values()))
    if isinstance(value, xr.DataArray):
        return value.ndim > 1
    return isinstance(value, str | os.PathLike | xr.Dataset) or hasattr(value, "read_masks")


def holds_a_raster(path: Path) -> bool:
    """Whether a file is a TIFF or a NetCDF grid, and so no table."""
    with path.open("rb") as file:
        start = file.read(4)
    if start not in netcdf.SIGNATURES:
        return start in TIFF
    with collected(), contextlib.suppress(ValueError), opened(path) as layers:
        return layers.find(1) is not None
    return False


@contextlib.contextmanager
def opened(source: RasterSource) -> Iterator[Layers]:
    with contextlib.ExitStack() as stack:
        if isinstance(source, dict):
            yield Layers({name: _named(name, _layers(one, stack)) for name, one in source.items()})
        else:
            yield _layers(source, stack)


def _named(name: str, layers: Layers) -> Callable[[], Raster]:
    remedy = f"None is named {name!r}. Pass the one that is meant, as an xarray array."
    return lambda: dataclasses.replace(layers.one(name, remedy), name=name)


def _layers(source: object, stack: contextlib.ExitStack) -> Layers:
    if isinstance(source, str | os.PathLike):
        source = _open_file(Path(source).expanduser(), stack)
    if isinstance(source, xr.DataArray):
        return _of_array(source)
    if isinstance(source, xr.Dataset):
        if not (names := arrays.layers_of(source)):
            raise ValueError(f"None of the variables {list(source)} is a map of numbers.")
        if len(names) == 1 and "band" in source[names[0]].dims:
            return _of_array(source[names[0]].rename(None))
        return Layers({n: functools.partial(arrays.raster_of, source, n, n) for n in names})
    if not hasattr(source, "read_masks"):
        raise TypeError(
            "A raster is the path of a GeoTIFF or NetCDF file, an xarray DataArray or Dataset, or "
            f"an open rasterio dataset, not a {type(source).__name__}."
        )
    stack.enter_context(need("rasterio", "A GeoTIFF").Env(GDAL_CACHEMAX=_CACHE))
    return _of_bands(source)


def _open_file(path: Path, stack: contextlib.ExitStack) -> xr.Dataset | DatasetReader:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        start = file.read(4)
    if start in netcdf.SIGNATURES:
        notes: list[str] = []
        try:
            dataset = stack.enter_context(netcdf.open_group(path, None, notes))
        except ValueError as error:
            raise ValueError(f"Cannot read {path}. {_for_xarray(str(error))}") from None
        for note in notes:
            warn(f"{path}: {_for_xarray(note)}")
        return dataset
    if start not in TIFF:  # Other formats can name further files or addresses, which GDAL opens.
        raise ValueError(
            f"{path} is neither a GeoTIFF nor a NetCDF file. For a table, pass "
            "stgp.read_table(path), and for another kind of raster, rasterio.open(path)."
        )
    rasterio = need("rasterio", "A GeoTIFF")
    with SILENCING, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return stack.enter_context(rasterio.open(path.resolve(), driver="GTiff"))


def _for_xarray(message: str) -> str:
    return message.replace("group=", "xarray.open_dataset(path, group=...)")


def _of_array(array: xr.DataArray) -> Layers:
    """Make a layer of an array, or of each band if it has rioxarray's dimension `band`."""
    parts, names = [array], [array.name]
    if "band" in array.dims:
        parts = [array.isel(band=index) for index in range(array.sizes["band"])]
        stated = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
        names = stated if len(stated) == len(parts) else [None] * len(parts)
        names = [array.name] if len(parts) == 1 and array.name else names
    makers: dict[str | int, Callable[[], Raster]] = {}
    for number, (part, name) in enumerate(zip(parts, names, strict=True), start=1):
        own = str(name) if name else None
        dataset = part.to_dataset(name=own or "values")
        makers[own or number] = functools.partial(arrays.raster_of, dataset, own or "values", own)
    return Layers(makers)


def _of_bands(file: DatasetReader) -> Layers:
    if file.transform.is_identity and file.crs is None:
        raise ValueError(f"{file.name} is an image without coordinates. Georeference it first.")
    crs = crs_text(file.crs.to_wkt()) if file.crs else None
    frame, is_striped = AffineFrame(file.transform, file.shape), file.block_shapes[0][1] > 1024

    def band(number: int, name: str | None) -> Raster:
        def read(_: slice, rows: slice, columns: slice) -> np.ndarray:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            values = file.read(number, window=window, masked=True).astype(float).filled(np.nan)
            return values[None] * file.scales[number - 1] + file.offsets[number - 1]

        return Raster(name, crs, file.shape, frame, None, read, is_striped)

    names = [name if file.descriptions.count(name) == 1 else None for name in file.descriptions]
    return Layers({n or k: functools.partial(band, k, n) for k, n in enumerate(names, start=1)})
