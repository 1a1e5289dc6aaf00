"""The times at which a raster's cells are predicted."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.clock import Clock
from stgp.data.geo.raster import Raster
from stgp.data.geo.steps import Steps
from stgp.data.periods import time_of_day
from stgp.data.times import as_times, is_zoned, wall_clock


def moments_of(
    clock: Clock, fitted: pd.Series, rasters: Iterable[Raster], given: ArrayLike | None
) -> pd.Series:
    """Return the times that were asked for, or else the raster's, or else the fitted ones."""
    usable = (one.steps for one in rasters if one.changes or _is_near(one.steps, fitted))
    steps = next(usable, None) if given is None else None
    values = given if steps is None else steps.times
    if values is None:
        distinct = fitted.drop_duplicates()
        return distinct.iloc[np.argsort(clock.elapsed(distinct.to_frame()))]
    column = pd.Series([values] if np.ndim(values) == 0 else values, name=clock.column)
    if not len(times := as_times(column).drop_duplicates()):
        raise ValueError("times is empty. Give at least one.")
    if clock.calendar is None or times.dtype.kind != "M" or is_zoned(times):
        return times
    wall = wall_clock(fitted)
    of_day = time_of_day(wall).unique()
    if steps is not None and is_zoned(as_times(fitted)) and not steps.is_hourly:
        local = clock.calendar.wall(instants := times.dt.tz_localize("UTC"))
        if time_of_day(local).isin(of_day).all():  # As in a map that a fit wrote.
            return instants
    if steps is not None and steps.is_hourly:
        if len(of_day) == 1:
            raise ValueError(
                "The readings are daily, and the raster's steps are shorter. Pass its daily means, "
                "as an xarray array after .resample(time='D').mean(), or choose times=."
            )
        return times.dt.tz_localize("UTC") if is_zoned(as_times(fitted)) else times
    if len(of_day) == 1 and (given is None or times.equals(times.dt.normalize())):
        times = times.dt.normalize() + of_day[0]  # A day's reading may be stamped at noon.
    return clock.calendar.times(times).rename(clock.column)


def _is_near(steps: Steps | None, fitted: pd.Series) -> bool:
    """Whether a layer's single time lies near the readings' period.

    If not, it only says when a time-constant layer was made.
    """
    if steps is None or not steps.are_dates or (wall := wall_clock(fitted)).dtype.kind != "M":
        return False
    reach = max(wall.max() - wall.min(), pd.Timedelta(days=7))
    return bool(wall.min() - pd.Timedelta(days=1) <= steps.times[0] <= wall.max() + reach)
