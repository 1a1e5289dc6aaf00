"""What a fit says of its own training readings, from the parts that each model supplies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from stgp.data.times import as_times
from stgp.data.transforms import log_jacobian
from stgp.inference.progress import Progress
from stgp.models import assessment
from stgp.models.assessment import Fitted
from stgp.models.leaving_out import (
    central_draw,
    held_out_errors,
    leave_each_out,
    redraw_effects,
    reweighted_errors,
)
from stgp.models.runs import Draws, one_draw

if TYPE_CHECKING:
    from stgp.models.trained import Tick, Trained

# What a reading's log likelihood is conditioned on, besides the parameters.
LEAVE_ONE_OUT, GIVEN_FIELD = "all other readings", "the field"


def criteria(
    trained: Trained, posterior: Draws, chosen: np.ndarray, key: jax.Array, progress: Progress
) -> pd.Series:
    with progress.bar("Drawing the field", total=len(chosen)) as bar:
        fitted = trained.fitted(*trained.select(posterior, chosen), key, bar.update)
    family, y = trained.observations()
    bounded, jacobian = _own_units(trained)
    return assessment.criteria(family, fitted, y, bounded, jacobian.sum())


def log_likelihood(
    trained: Trained, posterior: Draws, chosen: np.ndarray, progress: Progress
) -> tuple[np.ndarray, str]:
    with progress.bar("Log likelihood", total=len(chosen)) as bar:
        draws, typical = trained.select(posterior, chosen)
        fitted, given = _conditionals(trained, draws, typical, jax.random.key(0), bar.update)
    family, y = trained.observations()
    bounded, jacobian = _own_units(trained)
    return assessment.log_likelihood(family, fitted, y, bounded) + jacobian, given


def residuals(
    trained: Trained,
    posterior: Draws,
    chosen: np.ndarray,
    key: jax.Array,
    progress: Progress,
    held_out: bool = False,
) -> pd.DataFrame:
    table = trained.encoder.table
    if clashes := sorted({"fitted", "residual"} & set(table)):
        raise ValueError(f"The model uses a column named {clashes[0]!r}. Rename it, and refit.")
    label = "Leaving readings out" if held_out else "Drawing the field"
    with progress.bar(label, total=len(chosen)) as bar:
        if held_out:
            errors = _held_out_errors(trained, posterior, chosen, bar.update)
            residual = errors[trained.readings_of_rows()[0]]
            fitted = trained.encoder.y - residual
        else:
            draws, typical = trained.select(posterior, chosen)
            fitted, residual = trained.residual_rows(draws, typical, key, bar.update)
    if (clock := trained.encoder.clock) is not None:
        table = table.assign(**{clock.column: as_times(table[clock.column]).array})
    return table.assign(fitted=fitted, residual=residual)


def without(
    trained: Trained, dropped: np.ndarray, posterior: Draws, key: jax.Array
) -> tuple[Trained, dict[str, np.ndarray]] | None:
    """Forget some rows but keep the covariance parameters, if that needs no new fit."""
    if trained.priors.get("nugget") == 0:  # There is no noise in which to drown them.
        return None
    central = central_draw(posterior, trained.parameters)
    hidden = trained.hiding(dropped, central)
    if hidden is None or (rest := trained.subset(~dropped)) is None:
        return None
    draws = redraw_effects(hidden, posterior, central, key)
    # The effects make up for a parameter that scales the mean, so it has to stay where it was.
    for name in set(trained.parameters) - set(trained.covariance_parameters()):
        if name in hidden.sites:
            draws[name] = np.full_like(draws[name], central[name])
    return rest, draws


def _own_units(trained: Trained) -> tuple[np.ndarray | None, np.ndarray]:
    """Return which readings have a probability and no density, and the others' log Jacobian.

    Those are censored readings, and zeros, which every negative square root stands for.
    """
    y, censored, transform = trained.encoder.y, trained.encoder.censored, trained.model._transform
    bounded = (y == 0) & (transform == "sqrt") | (False if censored is None else censored)
    jacobian = np.where(bounded, 0.0, log_jacobian(y, transform))[trained.first_rows]
    return (bounded[trained.first_rows] if bounded.any() else None), jacobian


def _conditionals(
    trained: Trained, draws: Draws, typical: Mapping[str, float], key: jax.Array, tick: Tick
) -> tuple[Fitted, str]:
    """Describe each reading given all the others, or else given the field, and say which."""
    if (found := _leave_each_out(trained, draws, typical, tick)) is None:
        return trained.fitted(draws, typical, key, tick), GIVEN_FIELD
    errors, variances = found
    return Fitted(trained.observations()[1] - errors, {"nugget": variances}), LEAVE_ONE_OUT


def _leave_each_out(
    trained: Trained, draws: Draws, typical: Mapping[str, float], tick: Tick
) -> tuple[np.ndarray, np.ndarray] | None:
    medians = {name: np.asarray(value) for name, value in typical.items()}
    model = trained.gaussian(one_draw(draws, 0) | medians)
    if model is None:
        return None
    with threadpool_limits(trained.blas_threads, "blas"):
        return leave_each_out(model, draws, len(trained.observations()[1]), tick)


def _held_out_errors(
    trained: Trained, posterior: Draws, chosen: np.ndarray, tick: Tick
) -> np.ndarray:
    """Return each reading less its prediction from all the others."""
    central = central_draw(posterior, trained.parameters)
    if (whole := trained.hiding(np.zeros(len(trained.encoder.y), bool), central)) is not None:
        with threadpool_limits(trained.blas_threads, "blas"):
            errors = held_out_errors(whole, central)
        tick(len(chosen))
        return errors
    if (found := _leave_each_out(trained, *trained.select(posterior, chosen), tick)) is None:
        raise ValueError(
            f"This {type(trained.model).__name__} has no leave-one-out predictions, which need "
            "normal readings with the field integrated out. Leave held_out=False, or use "
            "stgp.evaluation.cross_validate."
        )
    return reweighted_errors(*found)
