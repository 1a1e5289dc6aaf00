"""The file format: one NetCDF file of ArviZ groups, the training table and JSON settings."""

import contextlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from stgp._version import __version__
from stgp.data.times import zone_name

FORMAT_VERSION = 10  # Each version only adds to the last, so earlier files open as they are.

_GROUP = "stgp"
_ZONE = re.compile(r"(?!dateutil/)[\w+:-]+(/[\w+-]+)*")  # pandas would open a path.


def write(
    path: str | os.PathLike[str],
    tree: xr.DataTree,
    settings: Mapping[str, object],
    table: pd.DataFrame,
) -> None:
    """Write a fit's ArviZ groups, settings and training table."""
    path = destination(path, "the fit")
    arrays, columns = {}, []
    for position, (name, column) in enumerate(table.items()):
        values, details = _encode(column)
        arrays[f"column_{position}"] = ("reading", values)
        columns.append({"name": name, **details})
    attributes = {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "settings": json.dumps(settings),
        "columns": json.dumps(columns),
    }
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    whole = xr.DataTree.from_dict({**groups, _GROUP: xr.Dataset(arrays, attrs=attributes)})
    encoding = {
        node.path: {
            name: {"zlib": True, "fletcher32": True}
            for name, variable in node.data_vars.items()
            if variable.size
        }
        for node in whole.children.values()
    }
    write_atomically(path, whole, encoding)


def destination(path: str | os.PathLike[str], what: str) -> Path:
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {what}: there is no folder {path.parent}.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save {what}: {path} is a folder. Name a file in it.")
    return path


def write_atomically(
    path: Path, whole: xr.Dataset | xr.DataTree, encoding: Mapping[Any, Any]
) -> None:
    with replacing(path) as scratch:
        whole.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a file to write, so that a reader sees the whole earlier file or the whole new one.

    The new one gets the earlier one's permissions, and until then only its owner can read it.
    """
    path = path.resolve()
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        scratch.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            _copy_permissions(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, mode and any access list. A group that differs gets no permissions."""
    status, written = old.stat(), new.stat()
    if hasattr(os, "chown"):
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, *owner)
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        shutil.copystat(old, new)
        os.utime(new, ns=(written.st_atime_ns, written.st_mtime_ns))
        if new.stat().st_gid != status.st_gid:
            new.chmod(status.st_mode & 0o707)


def checkpoint_settings(path: object) -> dict[str, Any] | None:
    """Return the settings of a run that has been begun in this file, if one has."""
    if not isinstance(path, str | os.PathLike):
        return None
    file = Path(path).expanduser()
    return read(file)[1] if file.is_file() and file.stat().st_size else None


def read(path: str | os.PathLike[str]) -> tuple[xr.DataTree, dict[str, Any], pd.DataFrame]:
    """Return a saved fit's ArviZ groups, settings and training table."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        _refuse_links(path)
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            nodes = opened.children if _GROUP in opened.children else {}  # Another's may be huge.
            groups = {name: node.to_dataset().load() for name, node in nodes.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a NetCDF file: {error}") from error
    own = groups.pop(_GROUP, xr.Dataset())
    if "format_version" not in own.attrs:
        raise ValueError(f"{path} is not a fit saved by stgp. Only Fit.save writes those.")
    if own.attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {own.attrs['format_version']}, and this stgp reads up to "
            f"{FORMAT_VERSION}. Upgrade to stgp {own.attrs['library_version']} or later."
        )
    table = {
        details["name"]: _decode(own[f"column_{position}"].to_numpy(), details)
        for position, details in enumerate(json.loads(own.attrs["columns"]))
    }
    settings = {
        "legacy": bool(own.attrs["format_version"] < 4),
        **json.loads(own.attrs["settings"]),
    }
    return xr.DataTree.from_dict(groups), settings, pd.DataFrame(table)


def _refuse_links(path: Path) -> None:
    """Refuse an HDF5 file that links to other files, so that opening a fit reads only that fit."""
    with h5py.File(path, "r") as file:
        pending, seen = [file], {file.id}
        while pending:
            group = pending.pop()
            for name in group:
                linked = not isinstance(group.get(name, getlink=True), h5py.HardLink)
                item = None if linked else group[name]
                outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
                if item is None or outside or item.id in seen:
                    raise ValueError(f"its entry {name!r} points elsewhere.")
                seen.add(item.id)
                pending += [item] if isinstance(item, h5py.Group) else []


def _encode(column: pd.Series) -> tuple[np.ndarray, Mapping[str, object]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        details = {"levels": column.cat.categories.tolist(), "ordered": bool(column.cat.ordered)}
        return column.cat.codes.to_numpy(np.int32), details
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column)
        zone = None if dates.tz is None else zone_name(dates) or "UTC"
        naive = dates if zone is None else dates.tz_convert("UTC").tz_localize(None)
        return naive.to_numpy().view(np.int64), {"unit": dates.unit, "zone": zone}
    return column.to_numpy(), {}


def _decode(
    values: np.ndarray, details: dict[str, Any]
) -> np.ndarray | pd.Categorical | pd.DatetimeIndex:
    if "levels" in details:
        return pd.Categorical.from_codes(values, details["levels"], ordered=details["ordered"])
    if "unit" in details:
        if details["zone"] and not _ZONE.fullmatch(details["zone"]):
            raise ValueError(f"The file is damaged: {details['zone']!r} is no time zone.")
        dates = pd.DatetimeIndex(values.astype(f"datetime64[{details['unit']}]"))
        return dates.tz_localize("UTC").tz_convert(details["zone"]) if details["zone"] else dates
    return values
