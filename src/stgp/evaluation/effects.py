"""How covariates change a fitted covariance."""

import contextlib
import math
import numbers
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from stgp.data.encoder import NO_WEIGHTING, Encoder
from stgp.engine import covariances
from stgp.engine.coefficients import all_coefficients
from stgp.engine.form import ProgramForm
from stgp.kernels.mixture import Between, ratios_of
from stgp.results import Fit, scores
from stgp.results.arviz import arrays_of
from stgp.results.draws import whole_draws
from stgp.workflow.trained import trained_of, tree_of

_DRAWS = 2000
_QUANTITIES = ("variance", "space_correlation", "time_correlation")


def covariate_effects(
    fit: Fit, *, distance: float, lag: float, level: float = 0.95
) -> pd.DataFrame:
    """Tabulate how each covariate changes the mean, the variance and the correlations.

    The table is like Table 2 of Reich et al. (2011), and follows their equation (13). Each
    covariate rises from its training mean by two standard deviations, at both points of a pair,
    while the others stay at their means. A covariate here is one column of the design matrix of the
    covariance's formula, so a factor's indicator also rises by two standard deviations. The
    variances and correlations leave out the noise and any time-constant terms.

    Parameters
    ----------
    fit : Fit
        A fit of a `stgp.CovariateMixture`, or of a `stgp.DNNGP` with a `stgp.kernels.Mixture`.
    distance : float
        The distance at which to compare spatial correlations: in km for coordinates in degrees, and
        otherwise in the coordinates' units.
    lag : float
        The lag at which to compare temporal correlations: in days for dates, and otherwise in the
        units of the time column.
    level : float, default 0.95
        The probability of the equal-tailed interval, between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        A row for each covariate of the covariance. These columns hold posterior means, and each is
        followed by the ends of its interval, such as `variance_lower` and `variance_upper`:

        - `response`: the change in the mean on the transformed scale, through all the terms that
          hold the covariate, averaged over the training rows. It is NaN where that is not defined,
          as for a factor's level that is part of an interaction.
        - `variance`: the factor by which the variance changes.
        - `space_correlation` and `time_correlation`: the factors by which the correlations at
          `distance` and at `lag` change.

    Raises
    ------
    TypeError
        If `fit` is not a fit.
    ValueError
        If the fit's covariance has no covariates, or if `distance` or `lag` is negative or so large
        that the correlation vanishes.
    """
    for name, value in {"distance": distance, "lag": lag}.items():
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a number of 0 or more, not {value!r}.")
    form = weighted_model(fit)
    weighting = form.encoder.require_weighting()
    count = len(weighting.names)
    found = over_draws(fit, lambda between: ratios_of(between, count, distance, lag), _DRAWS)
    if not np.isfinite(found).all():
        raise ValueError(
            f"The correlation vanishes at distance {distance:g} or lag {lag:g}. They are in "
            f"{form.encoder.space.unit} and the units of the time column: choose smaller ones."
        )
    free = np.concatenate(list(arrays_of(tree_of(fit), "posterior")["coefficients"]))
    coefficients = all_coefficients(form.encoder.design.names, form.settings.priors, free)
    changes = [_design_change(form.encoder, index) for index in range(len(weighting.names))]
    quantities = {"response": coefficients @ np.transpose(changes)}
    quantities |= dict(zip(_QUANTITIES, found.swapaxes(0, 1), strict=True))
    columns: dict[str, np.ndarray] = {}
    for name, values in quantities.items():
        lower, upper = scores.interval(values, level)
        columns |= {name: values.mean(axis=0), f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, pd.Index(weighting.names, name="covariate"))


def _design_change(encoder: Encoder, index: int) -> np.ndarray:
    """Return what raising one covariate of the weights adds to the mean's design."""
    design, table, weighting = encoder.design, encoder.table, encoder.require_weighting()
    name, mean, sd = weighting.names[index], weighting.mean[index], weighting.sd[index]
    if name in table:
        with contextlib.suppress(ValueError):  # A factor in the mean, or beyond a spline's range.
            low, high = (design.for_rows(table.assign(**{name: mean + k * sd})) for k in (0, 2))
            return (high - low).mean(axis=0)
    elif [term for term in design.names if name in term] == [name]:
        return 2 * sd * (np.array(design.names) == name)
    return np.full(len(design.names), np.nan)


def weighted_model(fit: Fit) -> ProgramForm:
    """Return the form of a fit whose covariance has covariates, and refuse any other fit."""
    form = trained_of(fit).form
    if not (isinstance(form, ProgramForm) and form.encoder.weighting and form.structure.dimension):
        raise ValueError(NO_WEIGHTING)
    trained_of(fit).recheck()
    return form


def over_draws(fit: Fit, function: Callable[[Between], jax.Array], draws: int) -> np.ndarray:
    """Stack a function of the covariance, without its time-constant terms, over posterior draws."""
    form, sizes = weighted_model(fit), tree_of(fit)["posterior"].sizes
    posterior, chosen = whole_draws(tree_of(fit), min(draws, sizes["chain"] * sizes["draw"]))
    values = covariances.site_draws(form, posterior, chosen)
    return covariances.over_draws(form, values, len(chosen), function)
