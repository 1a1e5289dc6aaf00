"""The validation statistics and the baseline of Liang and Kumar (2013)."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.geo.placing import in_space
from stgp.data.transforms import FIXED_TRANSFORMS, transform_draws, transform_response
from stgp.models import Regression
from stgp.results import Prediction, scores
from stgp.results.prediction import rows_of
from stgp.results.rows import Flags, PerRow
from stgp.workflow.model import encode, placed

_PAIRS = 5_000_000  # Of new and training rows, held at once.


def validation_statistics(
    predicted: Prediction | pd.Series,
    observed: PerRow,
    *,
    transform: str | None = None,
    censored: Flags = None,
) -> pd.Series:
    """Compute the validation statistics in Table 1 of Liang and Kumar (2013), for one hold-out.

    An error is a predictive mean less its reading, on the scale of `transform`.

    Parameters
    ----------
    predicted : Prediction or pandas.Series
        Predictive draws, or point predictions such as those of `stgp.evaluation.local_average`.
    observed : pandas.Series or array_like
        The readings. A Series is matched to the rows by its index, and anything else by position.
        Missing readings are not scored.
    transform : {None, "sqrt", "log"}, default None
        The scale on which to compare. Pass both the predictions and the readings in the data's own
        units.
    censored : str or bool or array_like of bool, optional
        Which readings are detection limits, as in `Prediction.score`.

    Returns
    -------
    pandas.Series
        These entries. The last two need draws, and should be near 1.

        - `bias`: the mean error over the absolute mean of the readings. Under the logarithm it
          therefore depends on their units.
        - `mse`: the mean squared error.
        - `t`: the mean error over its standard error. The paper takes it across repeated hold-outs,
          and this is within one.
        - `var_z`: the variance of the errors, each divided by its predictive standard deviation.
        - `ratio`: the mean predictive variance over `mse`.

    Raises
    ------
    TypeError
        If `predicted` is neither a prediction nor a Series.
    ValueError
        If `transform` is unknown or a reading lies outside its domain, or if a point prediction is
        missing. Also if the readings cannot be matched to the rows, are fewer than two, or are of
        several pollutants.
    """
    if transform not in FIXED_TRANSFORMS:
        raise ValueError(f"transform must be one of {FIXED_TRANSFORMS}, not {transform!r}.")
    if isinstance(predicted, pd.Series):
        values = transform_response(predicted, None)[None]
        if np.isnan(values).any():
            raise ValueError(
                f"predicted is missing in {describe_rows(predicted.index, predicted.isna())}."
            )
        predicted = Prediction(values, predicted.to_frame(), str(predicted.name))
    elif not isinstance(predicted, Prediction):
        raise TypeError("predicted must be a Prediction, or a Series of point predictions.")
    y = transform_response(rows_of(predicted).aligned(observed, "observed"), transform)
    rows_of(predicted).require_one_pollutant("Pass the readings of one.", ~np.isnan(y))
    if (present := ~np.isnan(y)).sum() < 2:
        raise ValueError(
            "Fewer than two observed values are present, so there is nothing to score."
        )
    readings, y = rows_of(predicted).readings(observed, censored).take(present), y[present]
    draws = transform_draws(readings.as_reported(predicted.draws.to_numpy()[:, present]), transform)
    errors, mse = draws.mean(axis=0) - y, np.mean((draws.mean(axis=0) - y) ** 2)
    found = {"bias": errors.mean() / abs(y.mean()) if y.mean() else np.nan, "mse": mse}
    found["t"] = errors.mean() / errors.std(ddof=1) * math.sqrt(len(y))
    if len(draws) > 1:
        # All the draws of a small count can be 0, and all those of a low reading at its limit.
        sd, varies = scores.spread(draws), np.ptp(draws, axis=0) > 0
        found["var_z"] = pd.Series(errors[varies] / sd[varies]).var()
        found["ratio"] = np.mean(sd**2) / mse
    return pd.Series(found, name=f"{len(y):,} readings")


def local_average(
    data: pd.DataFrame,
    new: pd.DataFrame,
    response: str,
    *,
    coords: Sequence[str] | None = None,
    time: str | None = None,
    lonlat: bool | None = None,
    distance: float,
    lag: float = 0,
) -> pd.Series:
    """Predict each new row by the mean of the readings near it in space and time.

    This is the baseline of Liang and Kumar (2013). Where a row's window holds no reading, the
    window is doubled until it does.

    Parameters
    ----------
    data : pandas.DataFrame
        The readings, with one in each row.
    new : pandas.DataFrame
        The rows to predict, with the same columns of coordinates and time.
    response : str
        The column of `data` that holds the readings.
    coords : pair of str, optional
        The columns of the coordinates. They are needed unless `data` is a GeoDataFrame of points.
    time : str, optional
        The column of the times. Without it, readings at all times are averaged.
    lonlat : bool, optional
        Whether the coordinates are longitude and latitude in degrees. By default that is judged as
        it is by the models.
    distance : float
        The window's radius: in km for coordinates in degrees, and otherwise in the coordinates'
        units.
    lag : float, default 0
        How far the window reaches before and after the row's time: in days for dates, and otherwise
        in the units of the time column.

    Returns
    -------
    pandas.Series
        The means, on the index of `new`.

    Raises
    ------
    ValueError
        If `distance` is not positive or `lag` is negative, or if a table lacks a column, a
        coordinate or a time.

    Warns
    -----
    UserWarning
        If any window had to be widened.
    """
    if (
        not all(isinstance(x, numbers.Real) and 0 <= x < math.inf for x in (distance, lag))
        or not distance
    ):
        raise ValueError(f"distance must be positive, and lag not negative: {distance!r}, {lag!r}.")
    model = Regression(f"`{response}` ~ 1", coords=coords, time=time, lonlat=lonlat)
    encoder = encode(*placed(model, data))
    new = in_space(new, encoder.space)[0]
    encoder.space = encoder.space.on_sphere()
    known, wanted = encoder.training_rows(), encoder.new_rows(new)
    means = np.full(len(new), np.nan)
    step = np.diff(np.unique(np.append(known.times, wanted.times))).min(initial=1.0)
    gaps = KDTree(np.unique(known.times)[:, None]).query(wanted.times[:, None])[0]
    widened = None
    while len(rows := np.flatnonzero(np.isnan(means))):
        # A box around the window, in which time has been scaled to match the distance.
        scale = distance / max(lag, step / 2)
        tree = KDTree(np.column_stack([known.coords, scale * known.times]))
        points = np.column_stack([wanted.coords, scale * wanted.times])
        reach = distance * (1 + 1e-9)
        counts = tree.query_ball_point(points[rows], reach, p=np.inf, return_length=True)
        for part in np.array_split(rows, min(len(rows), 1 + counts.sum() // _PAIRS)):
            pairs = KDTree(points[part]).sparse_distance_matrix(tree, reach, np.inf, "ndarray")
            own, other = pairs["i"], pairs["j"]
            near = np.linalg.norm(wanted.coords[part[own]] - known.coords[other], axis=1) <= reach
            sizes = np.bincount(own, near, len(part))
            sums = np.bincount(own, near * encoder.y[other], len(part))
            means[part] = sums / np.where(sizes > 0, sizes, np.nan)
        widened = np.isnan(means) if widened is None else widened
        least = gaps[np.isnan(means)].min(initial=np.inf)
        distance, lag = 2 * distance, max(2 * lag, step, least)
    if widened is not None and widened.any():
        rows_named = describe_rows(new.index, widened)
        warn(f"No reading is in the window of {rows_named}, so it was widened.")
    return pd.Series(means, new.index, name=response)
