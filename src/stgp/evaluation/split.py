"""Variograms of a regression's residuals, split by a covariate."""

import math
import numbers

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from stgp.data import checks
from stgp.data.encoder import least_squares_residuals
from stgp.evaluation.variogram_inputs import on_linear_scale, warn_of_limits
from stgp.inference.options import check_whole
from stgp.workflow.model import Model, encode, placed

PAIRS = ("low-low", "low-high", "high-high")
_BATCH = 1 << 22  # Pairs held in memory at once.
_MAX_PAIRS = 2e9


def split_variogram(
    model: Model,
    data: pd.DataFrame,
    covariate: str,
    *,
    bins: int = 10,
    max_distance: float | None = None,
) -> pd.DataFrame:
    """Compute separate variograms for pairs of readings with low and high values of a covariate.

    This is equation (14) of Reich et al. (2011). It shows, before any fit, whether the covariate
    changes the covariance. The variograms are of least-squares residuals, and pair only readings at
    the same time. `stgp.plots.split_variogram` plots the result.

    Parameters
    ----------
    model : model
        Gives the formula, the transform, the coordinates and the time. It is not fitted, so a
        `stgp.Regression` will do.
    data : pandas.DataFrame
        The training table, as for the model's `fit`.
    covariate : str
        Any numeric column of `data`. A reading is high if its value is above the median, or is at a
        median that is also the largest value.
    bins : int, default 10
        The number of equal bins of distance.
    max_distance : float, optional
        The largest distance: in km for coordinates in degrees, and otherwise in the coordinates'
        units. The default is half the diagonal of the box around the stations.

    Returns
    -------
    pandas.DataFrame
        A row for each kind of pair and each bin that holds any. `pairs` is `"low-low"`,
        `"low-high"` or `"high-high"`, `distance` is the pairs' mean distance, and `count` is their
        number. `variogram` is their mean squared difference, which is not halved, as in the paper.

    Raises
    ------
    TypeError
        If `model` is not a model.
    ValueError
        If `covariate` is absent, constant or missing for a reading, or if `bins` or `max_distance`
        is not positive. Also if there are no pairs within `max_distance`, or over two billion in
        all.

    Warns
    -----
    UserWarning
        If some readings are detection limits, which lower the variogram.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"Pass a model, such as stgp.Regression(...), not a {type(model).__name__}."
        )
    check_whole("bins", bins, 1)
    model, data = placed(model, data)
    checks.require_columns(data, [covariate])
    encoder = encode(model, data)
    rows, y = encoder.training_rows(), on_linear_scale(encoder, encoder.y) - encoder.offset
    warn_of_limits(encoder)
    values = checks.numbers(data[covariate][data[encoder.response].notna().to_numpy()])
    if np.ptp(values) == 0:
        raise ValueError(f"Column {covariate!r} is constant, so it splits nothing. Choose another.")
    high = ((values > np.median(values)) | (values == values.max())).astype(int)
    max_distance = distance_limit(rows.coords, max_distance)
    shared = [rows.times] + ([] if rows.pollutant is None else [rows.pollutant])
    groups = pd.Series(rows.times).groupby(shared).indices.values()
    if (count := sum(len(group) ** 2 / 2 for group in groups)) > _MAX_PAIRS:
        raise ValueError(f"There are {count:.1g} simultaneous pairs. Pass a sample of the rows.")
    residuals, sums = least_squares_residuals(rows.design, y), np.zeros((3, 3 * bins))
    for group in groups:
        for part in np.array_split(group, math.ceil(len(group) ** 2 / _BATCH)):
            distance = cdist(rows.coords[part], rows.coords[group])
            i, j = np.nonzero((part[:, None] < group) & (distance <= max_distance))
            distance, i, j = distance[i, j], part[i], group[j]
            cell = (high[i] + high[j]) * bins
            cell += np.minimum(distance / max_distance * bins, bins - 1).astype(int)
            for total, weights in enumerate((None, distance, (residuals[i] - residuals[j]) ** 2)):
                sums[total] += np.bincount(cell, weights, 3 * bins)
    if not (kept := sums[0] > 0).any():
        raise ValueError(
            f"No two readings share a time within {max_distance:g} ({encoder.space.unit}). Round "
            "the times, or raise max_distance."
        )
    counts, distances, squares = sums[:, kept]
    columns = {"pairs": np.repeat(PAIRS, bins)[kept], "distance": distances / counts}
    table = pd.DataFrame(columns | {"variogram": squares / counts, "count": counts.astype(int)})
    table.attrs = {"covariate": covariate, "unit": encoder.space.unit}
    return table


def distance_limit(coords: np.ndarray, given: float | None) -> float:
    if given is None:
        return float(np.linalg.norm(np.ptp(coords, axis=0)) / 2) or 1.0
    if not (isinstance(given, numbers.Real) and 0 < given < math.inf):
        raise ValueError(f"max_distance must be a positive number, not {given!r}.")
    return given
