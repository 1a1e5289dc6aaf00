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


def tie_breakers(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, _TIES]).random(count)


def by_row(
    draws: np.ndarray, readings: Readings, level: float, ties: np.ndarray
) -> dict[str, np.ndarray]:
    """Describe each row's draws (draw, row), raised to any detection limit, beside its reading.

    `pit` is the share of them below it. Of those that it cannot be told from, such as equal counts,
    the uniform numbers `ties` say how many count (Czado et al., 2009). `covered` is whether the
    interval holds it, or if it is censored, the probability of that.
    """
    import scoringrules  # Slow to import.

    observed, (lower, upper) = readings.values, interval(draws, level)
    covered = 1.0 * ((lower <= observed) & (observed <= upper))
    if (below := readings.below).any():
        possible = draws[:, below] <= observed[below]
        inside = possible & (lower[below] <= draws[:, below]) & (draws[:, below] <= upper[below])
        covered[below] = inside.sum(axis=0) / np.maximum(possible.sum(axis=0), 1)
    if np.isfinite(readings.limits).any():
        draws = readings.as_reported(draws)
        lower, upper = interval(draws, level)
    crps = scoringrules.crps_ensemble(observed, draws, m_axis=0, estimator="qd", backend="numpy")
    penalty = scoringrules.interval_score(observed, lower, upper, 1 - level, backend="numpy")
    return {
        "observed": observed,
        "mean": draws.mean(axis=0),
        "sd": spread(draws),
        "lower": lower,
        "upper": upper,
        "crps": np.asarray(crps),
        "interval_score": np.asarray(penalty),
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
    if "covered" in rows:
        return rows["covered"]
    return (rows["lower"] <= rows["observed"]) & (rows["observed"] <= rows["upper"])
