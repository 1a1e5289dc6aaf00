"""Compare fits by their predictions of rows that none of them saw."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, require_columns
from stgp.data.transforms import transform_draws, transform_response
from stgp.results import Fit, Prediction, scores
from stgp.results.prediction import rows_of, scored_rows
from stgp.workflow.trained import trained_of

Label = TypeVar("Label")


def holdout_table(
    fits: Mapping[Label, Fit],
    test: pd.DataFrame,
    *,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Score several fits on the same held-out readings, like Table 1 of Reich et al. (2011).

    Rows that were used to choose a model no longer give that model an honest score.

    Parameters
    ----------
    fits : dict
        Maps labels, such as numbers of components, to fits with the same response and transform.
    test : pandas.DataFrame
        The held-out rows, with their readings. Rows without a reading are not scored. If the table
        has any fit's column of censored readings, all the fits are scored with it, as in
        `Prediction.score`.
    draws : int, default 500
        The number of predictive draws from each fit.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each fit. All the scores but `rmse` are on the transformed scale. Box-Cox and
        multi-pollutant fits have no single such scale, so all their scores are in the data's units.

        - `mse`: the mean squared error of the predictive mean.
        - `mad`: the median absolute error of the predictive median.
        - `ave_var` and `med_sd`: the mean predictive variance, and the median predictive standard
          deviation.
        - `coverage`: the share of the readings inside their 95% intervals.
        - `crps`: the mean continuous ranked probability score.
        - `rmse`: the root mean squared error, in the data's units.
        - `converged`: whether the fit converged.

    Raises
    ------
    TypeError
        If `fits` is not a dict of fits, or is empty.
    ValueError
        If the fits differ in their response or transform, if `test` has no readings or has those of
        several pollutants, or if `Fit.predict` refuses it.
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
