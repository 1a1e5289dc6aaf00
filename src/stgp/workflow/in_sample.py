"""What a fit says of its own training readings, from the parts that its form supplies."""

import math

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from stgp.data.times import as_times
from stgp.data.transforms import POWER, at_power, is_root, log_jacobian, transformed
from stgp.engine.families import Family, Fitted
from stgp.engine.runs import Draws, Tick, Values
from stgp.inference.progress import Progress
from stgp.workflow import assessment
from stgp.workflow.joined import Joined

# What a reading's log likelihood is conditioned on, besides the parameters.
LEAVE_ONE_OUT, GIVEN_FIELD = "all other readings", "the field"


def criteria(
    joined: Joined, posterior: Draws, chosen: np.ndarray, key: jax.Array, progress: Progress
) -> pd.Series:
    family = _family(joined)
    with progress.bar("Drawing the field", total=len(chosen)) as bar:
        draws, typical = joined.select(posterior, chosen)
        fitted = fitted_on_one_scale(joined, draws, typical, key, bar.update)
    if np.any(fitted.values.get("nugget", 1.0) == 0):
        raise ValueError("With the nugget fixed at 0, the deviance is infinite. Estimate it.")
    bounded, jacobian = _own_units(joined, draws)
    total = jacobian.sum(axis=-1).mean()
    return assessment.criteria(family, fitted, readings_of(joined), bounded, total)


def log_likelihood(
    joined: Joined, posterior: Draws, chosen: np.ndarray, progress: Progress
) -> tuple[np.ndarray, str]:
    """Return each reading's log likelihood, and whether it is given the others or the field."""
    form, y, (draws, typical) = joined.form, readings_of(joined), joined.select(posterior, chosen)
    family = _family(joined)
    with progress.bar("Log likelihood", total=len(chosen)) as bar:
        if form.leaving_out is None:
            fitted = fitted_on_one_scale(joined, draws, typical, jax.random.key(0), bar.update)
            given = GIVEN_FIELD
        else:
            with threadpool_limits(form.blas_threads, "blas"):
                errors, variances = form.leaving_out.each(draws, typical, bar.update)
            fitted, given = Fitted(y - errors, {"nugget": variances}), LEAVE_ONE_OUT
    bounded, jacobian = _own_units(joined, draws)
    return assessment.log_likelihood(family, fitted, y, bounded) + jacobian, given


def residuals(
    joined: Joined,
    posterior: Draws,
    chosen: np.ndarray,
    key: jax.Array,
    progress: Progress,
    held_out: bool = False,
) -> pd.DataFrame:
    table, reading = joined.encoder.table, joined.form.grouping.reading
    if clashes := sorted({"fitted", "residual"} & set(table)):
        raise ValueError(f"The model uses a column named {clashes[0]!r}. Rename it, and refit.")
    label = "Leaving readings out" if held_out else "Drawing the field"
    with progress.bar(label, total=len(chosen)) as bar:
        if held_out:
            residual = _held_out_errors(joined, posterior, chosen, bar.update)
            fitted = readings_of(joined) - residual
        else:
            drawn = fitted_on_one_scale(joined, *joined.select(posterior, chosen), key, bar.update)
            fitted, residual = _means(joined, drawn)
    if POWER in posterior:
        fitted = fitted + _shifts(joined, {POWER: np.median(posterior[POWER])})
    if (clock := joined.encoder.clock) is not None:
        table = table.assign(**{clock.column: as_times(table[clock.column]).array})
    return table.assign(fitted=fitted[reading], residual=residual[reading])


def readings_of(joined: Joined) -> np.ndarray:
    return joined.encoder.y[joined.form.grouping.first]


def fitted_on_one_scale(
    joined: Joined, draws: Draws, typical: Values, key: jax.Array, tick: Tick
) -> Fitted:
    """Draw the fitted values, shifted from each draw's Box-Cox power to the encoder's.

    The shift leaves each reading the error that it has under the draw's own power.
    """
    fitted = joined.form.fitted(draws, typical, key, tick)
    return (
        fitted._replace(linear=fitted.linear - _shifts(joined, draws)) if POWER in draws else fitted
    )


def _shifts(joined: Joined, draws: Draws) -> np.ndarray:
    """Return what the draws' Box-Cox powers add to the encoder's readings."""
    transform = at_power(joined.encoder.transform, draws[POWER])
    return transformed(_in_own_units(joined), transform) - readings_of(joined)


def _in_own_units(joined: Joined) -> np.ndarray:
    return joined.encoder.table[joined.response].to_numpy()[joined.form.grouping.first]


def _family(joined: Joined) -> Family:
    if (family := joined.form.family) is None:
        raise ValueError(
            "Criteria and leave-one-out need a program that ends with observe_gaussian or "
            "observe_process. Compare this one with stgp.evaluation.cross_validate."
        )
    return family


def _means(joined: Joined, drawn: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Return each reading's posterior mean without its error, and that of its error."""
    family, y, linear = joined.form.family, readings_of(joined), drawn.linear
    if family is None:
        return linear.mean(axis=0), y - linear.mean(axis=0)
    values = {name: value.reshape(len(linear), -1) for name, value in drawn.values.items()}
    fitted = family.readings(None, linear, values).mean(axis=0)
    residual = y - fitted
    if (below := joined.encoder.censored) is not None:
        residual[below] = family.error_below(y[below] - linear[:, below], values).mean(axis=0)
    return fitted, residual


def bounded_readings(joined: Joined) -> np.ndarray | None:
    """Mark censored readings, and zeros under a root, since any negative root reads as 0."""
    zeros = (_in_own_units(joined) == 0) & is_root(joined.encoder.transform)
    bounded = zeros | (False if joined.encoder.censored is None else joined.encoder.censored)
    return bounded if bounded.any() else None


def _own_units(joined: Joined, draws: Draws) -> tuple[np.ndarray | None, np.ndarray]:
    """Return which readings have a probability and no density, and the others' log Jacobian."""
    bounded, transform = bounded_readings(joined), joined.encoder.transform
    jacobian = log_jacobian(_in_own_units(joined), at_power(transform, draws.get(POWER)))
    return bounded, jacobian if bounded is None else np.where(bounded, 0.0, jacobian)


def _held_out_errors(
    joined: Joined, posterior: Draws, chosen: np.ndarray, tick: Tick
) -> np.ndarray:
    """Return each reading less its prediction from all the others."""
    if (leaving_out := joined.form.leaving_out) is None:
        raise ValueError(
            f"This {type(joined.model).__name__} has no leave-one-out predictions, which need "
            "normal readings with the field integrated out. Leave held_out=False, or use "
            "stgp.evaluation.cross_validate."
        )
    joined.recheck()
    with threadpool_limits(joined.form.blas_threads, "blas"):
        if (errors := leaving_out.held_out_errors(posterior)) is not None:
            tick(len(chosen))
            return errors
        errors, variances = leaving_out.each(*joined.select(posterior, chosen), tick)
    # The posterior that has not seen a reading is reached by importance sampling, by one over its
    # density. The weights are truncated as by Ionides (2008), so that no one draw decides.
    weights = softmax((errors**2 / variances + np.log(variances)) / 2, axis=0)
    return np.average(errors, axis=0, weights=np.minimum(weights, 1 / math.sqrt(len(errors))))
