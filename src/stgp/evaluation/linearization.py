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
    """Compare the multi-day readings' exact and linearised means, over a `MultiSource` posterior.

    `mean`, `rms` and `largest` describe their difference on the log scale, which is about the
    relative error in a concentration; `largest` is the greatest rms of one reading. `relative` is
    `rms` over the sd of those readings' own error. `overlap`, from 0 to 1, is the share of draws
    that stays effective when they are reweighted from one model to the other.
    """
    check_whole("draws", draws, 2)
    check_whole("seed", seed, 0)
    form = trained_of(fit).form if isinstance(fit, Fit) else None
    if not isinstance(form, MultiSourceForm) or not len(form.aggregated):
        raise ValueError("This needs the fit of a MultiSource to data with multi-day readings.")
    with Progress(progress).bar("Drawing the levels", total=draws) as bar:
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


def _compare(sources: Sources, values: Values, levels: jax.Array) -> tuple[jax.Array, ...]:
    errors = sources.exact(values, levels) - sources.linear(values, levels)
    return errors, sources.noise(values), sources.log_ratio(values, levels)
