"""Coordinate reference systems, which are kept as text: an authority's code, or else WKT."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from stgp._warnings import warn
from stgp.data.geo.libraries import need

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
"""What degrees are taken to be in, unless they say otherwise. It needs no library."""

_PURPOSE = "A coordinate reference system"


def crs_text(crs: object) -> str:
    """Check anything that pyproj takes for a CRS, and spell it in one way."""
    if isinstance(crs, str) and crs.upper() == WGS84:
        return WGS84
    pyproj = need("pyproj", _PURPOSE)
    try:
        found = pyproj.CRS.from_user_input(crs)
        found = found.to_2d() if len(found.axis_info) > 2 and not found.is_geocentric else found
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs={crs!r} is not known. Give a code like 'EPSG:25832'.") from None
    in_degrees = math.isclose(found.axis_info[0].unit_conversion_factor, math.pi / 180)
    if not (found.is_projected or found.is_engineering or (found.is_geographic and in_degrees)):
        raise ValueError(
            f"The CRS {found.name!r} is neither a projection nor in degrees. Reproject to one."
        )
    if found.equals(WGS84, ignore_axis_order=True):
        return WGS84
    code = found.to_authority(min_confidence=90)
    return ":".join(code) if code else str(found.to_wkt())


@functools.lru_cache(64)
def parsed(crs: str) -> CRS:
    return need("pyproj", _PURPOSE).CRS(crs)


def is_degrees(crs: str | None) -> bool:
    return crs is not None and (crs == WGS84 or parsed(crs).is_geographic)


def name_of(crs: str) -> str:
    return crs if len(crs) < 30 else repr(parsed(crs).name)


def metres_per_unit(crs: str) -> float:
    return float(parsed(crs).axis_info[0].unit_conversion_factor)


def reprojected(places: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Convert places (n, 2), x first. One that the target cannot show becomes NaN."""
    if source is None or target is None or source == target:
        return places
    found = np.column_stack(_transformer(source, target).transform(*places.T.copy()))
    return np.where(np.isfinite(found), found, np.nan)


def note_unknown(one: tuple[str, str | None], other: tuple[str, str | None]) -> None:
    """Warn if only one of two things that are laid over each other has a CRS."""
    for (unknown, own), (known, crs) in ((one, other), (other, one)):
        if own is None and crs is not None:
            warn(
                f"No CRS is known for {unknown}, so it is taken to be that of {known}, "
                f"{name_of(crs)}. To be sure of it, state it: with crs= for a table or a model."
            )


@functools.lru_cache(64)
def _transformer(source: str, target: str) -> Transformer:
    pyproj = need("pyproj", _PURPOSE)
    try:
        return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"Places in {name_of(source)} cannot be converted to {name_of(target)}. Give both a "
            "CRS of the Earth."
        ) from None
