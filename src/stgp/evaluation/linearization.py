"""How far the multi-source model's linearisation is off, for the data at hand."""

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from stgp.engine.runs import Values
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.models.multi_source.form import MultiSourceForm
from stgp.models.multi_source.program import AGGREGATE
from stgp.models.multi_source.sources import Sources
from stgp.results import Fit
from stgp.results.draws import whole_draws
from stgp.workflow.trained import trained_of, tree_of


def linearization_error(
    fit: Fit, *, draws: int = 200, seed: int = 0, progress: bool = True
) -> pd.Series:
    """Measure the error that linearising the multi-day readings makes in a `stgp.MultiSource`.

    A multi-day reading is a mean of concentrations, which is not linear in their logarithms. This
    compares its exact and its linearised expected value, over draws from the posterior.

    Parameters
    ----------
    fit : Fit
        A fit of a `stgp.MultiSource` to data with multi-day readings.
    draws : int, default 200
        The number of posterior draws, at least 2.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    pandas.Series
        These entries. The first three are on the log scale, so they are about the relative error in
        a concentration.

        - `mean` and `rms`: the mean and the root mean square of exact less linearised.
        - `largest`: the greatest root mean square of any one reading.
        - `relative`: `rms` in units of the standard deviation of those readings' own error. Prefer
          `linearize=False` if it is over about 0.3.
        - `overlap`: the share of the draws that stays effective when they are reweighted from one
          model to the other, from 0 to 1. It falls as readings are added, even if each one's error
          is small.

    Raises
    ------
    ValueError
        If `fit` is not a fit of a `stgp.MultiSource` with multi-day readings, or `draws` is less
        than 2.
    """
    check_whole("draws", draws, 2)
    check_whole("seed", seed, 0)
    form = trained_of(fit).form if isinstance(fit, Fit) else None
    if not isinstance(form, MultiSourceForm) or not len(form.aggregated):
        raise ValueError("This needs the fit of a MultiSource to data with multi-day readings.")
    with Progress(progress).bar("Drawing the concentrations", total=draws) as bar:
        chosen = trained_of(fit).select(*whole_draws(tree_of(fit), draws))[0]
        found = form.at_readings(_compare, chosen, jax.random.key(seed), bar.update)
    errors, noise = (array[:, form.kind == AGGREGATE] for array in found[:2])
    weights = softmax(-found[2] if form.is_exact else found[2])
    values = {
        "mean": errors.mean(),
        "rms": np.sqrt(np.mean(errors**2)),
        "largest": np.sqrt(np.mean(errors**2, axis=0).max()),
        "relative": np.sqrt(np.mean(errors**2 / noise)),
        "overlap": 1 / np.sum(weights**2) / draws,
    }
    return pd.Series(values, name=f"{errors.shape[1]:,} multi-day readings")


def _compare(sources: Sources, values: Values, logs: jax.Array) -> tuple[jax.Array, ...]:
    errors = sources.exact(values, logs) - sources.linear(values, logs)
    return errors, sources.noise(values), sources.log_ratio(values, logs)
