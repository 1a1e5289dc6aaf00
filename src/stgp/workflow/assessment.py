"""Criteria of fit, from draws of the linear predictor at the training rows."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from stgp.engine.families import Family, Fitted
from stgp.engine.runs import Values


@eqx.filter_jit
def _pointwise(
    family: Family, linear: np.ndarray, values: Values, y: np.ndarray, censored: np.ndarray | None
) -> tuple[jax.Array, ...]:
    replicate = family.distribution(linear, values)
    return family.log_likelihood(linear, values, y, censored), replicate.mean, replicate.variance


def log_likelihood(
    family: Family, fitted: Fitted, y: np.ndarray, censored: np.ndarray | None
) -> np.ndarray:
    """Return the log likelihood (draws, readings)."""
    result = np.empty_like(fitted.linear)
    for draw in range(len(result)):
        result[draw] = _pointwise(family, *fitted.at(draw), y, censored)[0]
    return result


def criteria(
    family: Family,
    fitted: Fitted,
    y: np.ndarray,
    censored: np.ndarray | None,
    jacobian: float = 0.0,
) -> pd.Series:
    """Return DIC (Spiegelhalter et al., 2002) and the loss of Gelfand and Ghosh (1998).

    `jacobian` takes the log likelihood to the readings' own units.
    """
    count, sums = len(fitted.linear), np.zeros((4, len(y)))
    for draw in range(count):
        density, mean, variance = map(np.asarray, _pointwise(family, *fitted.at(draw), y, censored))
        sums += [density, mean - y, (mean - y) ** 2, variance]
    density, error, squared, variance = sums / count
    means = {name: np.asarray(value.mean(axis=0)) for name, value in fitted.values.items()}
    at_means = np.asarray(_pointwise(family, fitted.linear.mean(axis=0), means, y, censored)[0])
    effective = 2 * (at_means.sum() - density.sum())
    spread = (squared - error**2) * count / (count - 1)  # Of the replicate's mean.
    # A censored reading is matched by any mean below its limit. Monte Carlo error is taken out.
    counted = True if censored is None else ~censored | (error > 0)
    fit, penalty = np.sum(counted * (error**2 - spread / count)), np.sum(variance + spread)
    values = {
        "dic": effective - 2 * (density.sum() + jacobian),
        "p_d": effective,
        "g": fit,
        "p": penalty,
    }
    return pd.Series({**values, "d": fit + penalty}, dtype=float)
