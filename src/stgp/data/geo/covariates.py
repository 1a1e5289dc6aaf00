"""Give a fit its covariates from rasters: at the cells of one, or at rows of its own."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.checks import require_columns
from stgp.data.encoder import Encoder
from stgp.data.geo.crs import is_degrees, note_unknown, reprojected
from stgp.data.geo.frames import Lattice
from stgp.data.geo.moments import moments_of
from stgp.data.geo.placing import beside
from stgp.data.geo.raster import Raster
from stgp.data.geo.sampling import sampled
from stgp.data.geo.sources import Layers, RasterSource, opened
from stgp.data.geo.windows import values_at
from stgp.data.space import KM_PER_DEGREE, Space, with_places

_MAX_ROWS = 30_000_000  # Cells times times.
_STRIP = 1_000_000  # Cells


class Cells(NamedTuple):
    """A row for each cell with data and each time, and where the raster has them."""

    table: pd.DataFrame
    space: Space
    lattice: Lattice | None


def raster_cells(source: RasterSource, encoder: Encoder, times: ArrayLike | None) -> Cells:
    """Make a row to predict at for each cell with data, and each time.

    The first layer that the fit reads sets the grid. If it reads none, the first layer is a mask.
    """
    space, clock = encoder.space, encoder.clock
    if clock is None and times is not None:
        raise ValueError("This fit has no time, so it takes no times=.")
    with opened(source) as layers:
        rasters = _matched(layers, encoder, ())
        grid = next(iter(rasters.values()), None) or next(iter(layers.makers.values()))()
        note_unknown(("the fit", space.system), ("the raster", grid.crs))
        timed = {name: raster for name, raster in rasters.items() if raster.changes}
        if clock is None and timed:
            raise ValueError(
                f"The layer {next(iter(timed))!r} has several times, and this fit has none. Pass "
                "one step, or their mean."
            )
        moments = None
        if clock is not None:
            candidates = *timed.values(), *rasters.values(), grid
            moments = moments_of(clock, encoder.table[clock.column], candidates, times)
        time_constant = {name: raster for name, raster in rasters.items() if name not in timed}
        mask = grid if not rasters else None
        table, places = _with_data(
            grid, time_constant, mask, 1 if moments is None else len(moments)
        )
        own = reprojected(places, grid.crs, space.system)
        table = with_places(table, space.columns, own)
        table, shown = beside(table, space, places, grid.crs)
        table = table[np.isfinite(own).all(axis=1)]
        if moments is not None:
            count, table = len(table), table.iloc[np.tile(np.arange(len(table)), len(moments))]
            moment = np.arange(len(moments)).repeat(count)
            table[moments.name] = moments.array.take(moment)
            for name, raster in timed.items():
                step = _steps_of(raster, name, moments)[moment]
                table[name] = values_at(raster, shown.read(table), grid.crs, step).values
            table = table.dropna(subset=list(timed))
    if not len(table):
        raise ValueError(f"No cell has data in all of the layers {list(rasters)}. Check them.")
    return Cells(table.reset_index(drop=True), shown, grid.frame.lattice())


def with_covariates(table: pd.DataFrame, source: RasterSource, encoder: Encoder) -> pd.DataFrame:
    """Add the covariates that the rows lack. Every row has to get a value."""
    require_columns(table, encoder.space.columns)
    places, clock = encoder.space.read(table), encoder.clock
    with opened(source) as layers:
        if not (rasters := _matched(layers, encoder, list(table))):
            raise ValueError(
                f"The fit needs none of the raster's layers {list(layers.makers)}, or the table "
                "has them already. Leave covariates= out, or drop those columns."
            )
        for name, raster in rasters.items():
            times = table[clock.column] if clock and raster.changes else None
            values, gaps = sampled(raster, table.index, places, encoder.space.system, times)
            if gaps:
                raise ValueError(
                    f"The covariate {name!r} is missing for some rows. {gaps} Fill in the raster, "
                    "lagged days included, or drop those rows."
                )
            table = table.assign(**{name: values})
    return table


def _matched(layers: Layers, encoder: Encoder, present: Collection[str]) -> dict[str, Raster]:
    """Pair the columns that the fit reads with layers, in the layers' order."""
    required, optional = (
        [n for n in names if n not in present] for names in encoder.read_columns()
    )
    keys = [str(key).lower() for key in layers.makers]
    if list(layers.makers) == [1] and len(required) == 1:  # One band, without a name.
        return {required[0]: layers.one(None, "")}
    if absent := [name for name in required if name.lower() not in keys]:
        raise ValueError(
            f"The fit needs {absent}, but the raster has the layers {list(layers.makers)[:20]}. "
            f"Name them so, or pass a dict like {{{absent[0]!r}: 'file.tif'}}. For what no raster "
            "holds, such as a station's name, add a column to a table from stgp.data.grid."
        )
    names = [name for name in (*required, *optional) if name.lower() in keys]
    names.sort(key=lambda name: keys.index(name.lower()))
    return {name: layers.one(name, "") for name in names}


def _with_data(
    grid: Raster, rasters: dict[str, Raster], mask: Raster | None, repeats: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the cells in which all these layers have data, and their centres."""
    (height, width), tables, centres, count = grid.shape, [], [], 0
    for raster in rasters.values():
        note_unknown(("the grid", grid.crs), (f"the layer {raster.name!r}", raster.crs))
    for start in range(0, height * width, _STRIP):
        cell = np.arange(start, min(start + _STRIP, height * width))
        pixels = np.column_stack(np.divmod(cell, width)[::-1]) + 0.5
        places = grid.frame.place(pixels)
        found = {name: values_at(one, places, grid.crs).values for name, one in rasters.items()}
        masks = [] if mask is None else [values_at(mask, places, grid.crs).values]
        keep = ~np.isnan([places[:, 0], *masks, *found.values()]).any(axis=0)
        if (count := count + keep.sum()) * repeats > _MAX_ROWS:
            raise ValueError(
                f"The raster's {height * width:,} cells at {repeats:,} times come to over "
                f"{_MAX_ROWS:,} rows. Pass fewer times=, or a coarser or smaller raster."
            )
        own = {"cell": cell[keep], "area": _areas(grid, pixels[keep])}
        tables.append(pd.DataFrame(own | {name: values[keep] for name, values in found.items()}))
        centres.append(places[keep])
    return pd.concat(tables, ignore_index=True), np.vstack(centres)


def _areas(grid: Raster, pixels: np.ndarray) -> np.ndarray:
    """Return the cells' areas. They are in km2 for degrees, as those of `stgp.data.grid` are."""
    place = grid.frame.place
    sides = np.stack([place(pixels + way) - place(pixels - way) for way in np.eye(2) / 4], axis=1)
    if not is_degrees(grid.crs):
        return 4 * np.abs(np.linalg.det(sides))
    sides[..., 0] = (sides[..., 0] + 180) % 360 - 180
    shrinking = np.cos(np.radians(place(pixels)[:, 1]))
    return 4 * np.abs(np.linalg.det(sides) * shrinking) * KM_PER_DEGREE**2


def _steps_of(raster: Raster, name: str, moments: pd.Series) -> np.ndarray:
    assert raster.steps is not None
    if (absent := (steps := raster.steps.of(moments)) < 0).any():
        raise ValueError(
            f"The layer {name!r} lacks {absent.sum():,} of the times, such as "
            f"{moments[absent].iloc[0]}. Leave those out of times=."
        )
    return steps
