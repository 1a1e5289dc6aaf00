"""Scores of predictive draws against readings."""

import numbers

import numpy as np
import pandas as pd


def interval(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the equal-tailed interval of draws (draw, ...)."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def spread(draws: np.ndarray) -> np.ndarray:
    """Return the standard deviation of draws (draw, ...); a single draw has none."""
    return draws.std(axis=0, ddof=min(1, len(draws) - 1))


def score(draws: np.ndarray, observed: np.ndarray, level: float) -> pd.Series:
    """Score draws (draw, row) against observed values (row,)."""
    import scoringrules  # Slow to import.

    lower, upper = interval(draws, level)
    errors = draws.mean(axis=0) - observed
    squared = np.mean(errors**2)
    crps = scoringrules.crps_ensemble(observed, draws, m_axis=0, estimator="qd", backend="numpy")
    penalty = scoringrules.interval_score(observed, lower, upper, 1 - level, backend="numpy")
    scores = {
        "rmse": np.sqrt(squared),
        "mae": np.abs(errors).mean(),
        "bias": errors.mean(),
        "r2": 1 - squared / observed.var() if np.ptp(observed) else np.nan,
        "crps": np.mean(crps),
        "interval_score": np.mean(penalty),
        "coverage": np.mean((lower <= observed) & (observed <= upper)),
        "width": np.mean(upper - lower),
    }
    return pd.Series(scores, dtype=float, name=f"{len(observed):,} readings")
