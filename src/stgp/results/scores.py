"""Scores of predictive draws against readings."""

import numbers

import numpy as np
import pandas as pd

from stgp.results.readings import Readings

_TIES = 7_654_321  # Keeps the stream that breaks ties apart from any that simulated the data.


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the equal-tailed interval of draws (draw, ...)."""
    check_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def spread(draws: np.ndarray) -> np.ndarray:
    """Return the standard deviation of draws (draw, ...); a single draw has none."""
    return draws.std(axis=0, ddof=min(1, len(draws) - 1))


def scoring_rule(name: str, *arrays: np.ndarray | float, **options: object) -> np.ndarray:
    """Compute one of scoringrules' scores with NumPy, even if Numba is installed."""
    import scoringrules  # Slow to import.

    rule = getattr(scoringrules, name)
    if not hasattr(scoringrules, "config_context"):  # Older releases choose by an argument.
        return np.asarray(rule(*arrays, **options, backend="numpy"))
    with scoringrules.config_context(numba=False):
        return np.asarray(rule(*arrays, **options))


def tie_breakers(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, _TIES]).random(count)


def by_row(
    draws: np.ndarray, readings: Readings, level: float, ties: np.ndarray
) -> dict[str, np.ndarray]:
    """Score each row's draws (draw, row), raised to any detection limit, against its reading.

    `pit` is the share of the draws below the reading. Where draws equal the reading, as counts do,
    the uniform numbers `ties` say what share of those is added (Czado et al., 2009). `covered` is
    whether the interval holds the reading, or for a censored reading the probability that it does.
    """
    observed, (lower, upper) = readings.values, interval(draws, level)
    covered = 1.0 * ((lower <= observed) & (observed <= upper))
    if (below := readings.below).any():
        possible = draws[:, below] <= observed[below]
        inside = possible & (lower[below] <= draws[:, below]) & (draws[:, below] <= upper[below])
        covered[below] = inside.sum(axis=0) / np.maximum(possible.sum(axis=0), 1)
    if np.isfinite(readings.limits).any():
        draws = readings.as_reported(draws)
        lower, upper = interval(draws, level)
    crps = scoring_rule("crps_ensemble", observed, draws, m_axis=0, estimator="qd")
    penalty = scoring_rule("interval_score", observed, lower, upper, 1 - level)
    return {
        "observed": observed,
        "mean": draws.mean(axis=0),
        "sd": spread(draws),
        "lower": lower,
        "upper": upper,
        "crps": crps,
        "interval_score": penalty,
        "pit": np.mean(draws < observed, axis=0) + ties * np.mean(draws == observed, axis=0),
        "covered": covered,
    }


def overall(rows: pd.DataFrame) -> pd.Series:
    """Average the columns of `by_row`."""
    observed, errors = rows["observed"].to_numpy(), rows["mean"] - rows["observed"]
    squared = np.mean(errors**2)
    scores = {
        "rmse": np.sqrt(squared),
        "mae": errors.abs().mean(),
        "bias": errors.mean(),
        "r2": 1 - squared / observed.var() if np.ptp(observed) else np.nan,
        "crps": rows["crps"].mean(),
        "interval_score": rows["interval_score"].mean(),
        "coverage": covered(rows).mean(),
        "width": np.mean(rows["upper"] - rows["lower"]),
    }
    return pd.Series(scores, dtype=float, name=f"{len(rows):,} readings")


def covered(rows: pd.DataFrame) -> pd.Series:
    """Return the column `covered`, which a cross-validation keeps only for censored readings."""
    if "covered" in rows:
        return rows["covered"]
    return (rows["lower"] <= rows["observed"]) & (rows["observed"] <= rows["upper"])
