"""Compare fits by their predictions of rows that none of them saw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, require_columns
from stgp.data.transforms import transform_draws, transform_response
from stgp.results import Fit, Prediction, scores
from stgp.results.prediction import rows_of, scored_rows
from stgp.workflow.trained import trained_of


def holdout_table(
    fits: Mapping[Any, Fit],
    test: pd.DataFrame,
    *,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Score each fit on the readings of `test`, like Table 1 of Reich et al. (2011).

    `fits` maps labels, such as numbers of components, to fits of one response and transform. There
    is a row for each. `rmse` is in the data's units, and the others on the transformed scale:
    `mse`, the median absolute error `mad`, the mean predictive variance `ave_var`, the median
    predictive sd `med_sd`, the `coverage` of 95% intervals, and `crps`. `converged` is the fit's.
    Box-Cox and multi-pollutant fits have no one scale, so all scores are then in the data's units.
    If any fit has a column of censored readings, all are scored as by `Prediction.score` with it.
    """
    test = as_table(test)
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise TypeError("fits must be a dict from labels to the results of model.fit.")
    encoders = [trained_of(fit).encoder for fit in fits.values()]
    kinds = {(one.response, one.transform and str(one.transform)) for one in encoders}
    if any(one.pollutants for one in encoders):
        kinds = {(response, None) for response, _ in kinds}
    if len(kinds) > 1:
        raise ValueError(f"The fits must share a response and a transform, but have {kinds}.")
    ((response, transform),) = kinds
    transform = None if transform == "boxcox" else transform
    require_columns(test, [response])
    y = transform_response(test[response], transform)
    test, y = test[~np.isnan(y)], y[~np.isnan(y)]
    if not len(y):
        raise ValueError(f"Column {response!r} is missing in all rows, so nothing can be scored.")
    flags = (encoder.observation.censored for encoder in encoders)
    censored, rows = next((name for name in flags if name in test), None), {}
    for label, fit in fits.items():
        prediction = fit.predict(test, draws=draws, seed=seed, progress=progress)
        rows_of(prediction).require_one_pollutant("Pass the rows of one.")
        readings = rows_of(prediction).readings(test[response], censored)
        scaled = readings.transformed(transform)
        values = transform_draws(prediction.draws.to_numpy(), transform)
        found = scores.overall(scored_rows(Prediction(values, test, response), scaled, 0.95))
        values = scaled.as_reported(values)
        sd = scores.spread(values)
        rows[label] = {
            "mse": found["rmse"] ** 2,
            "mad": np.median(np.abs(np.median(values, axis=0) - y)),
            "ave_var": np.mean(sd**2),
            "med_sd": np.median(sd),
            "coverage": found["coverage"],
            "crps": found["crps"],
            "rmse": scores.overall(scored_rows(prediction, readings, 0.95))["rmse"],
            "converged": fit.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index")
