"""Transforms of the response, and their inverses."""

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows

TRANSFORMS = (None, "sqrt", "log")


def transform_response(column: pd.Series, transform: str | None) -> np.ndarray:
    """Return the response on the model's scale, with NaN where it is missing."""
    values = numbers(column, allow_missing=True)
    if transform == "sqrt":
        remedy = "Set those readings to NaN or 0, or use transform=None."
        refuse_rows(column, values < 0, "is negative, which transform='sqrt' cannot take,", remedy)
        return np.sqrt(values)
    if transform == "log":
        remedy = "Set those readings to NaN, or use transform='sqrt' or None."
        problem = "is not positive, which transform='log' cannot take,"
        refuse_rows(column, values <= 0, problem, remedy)
        return np.log(values)
    return values


def transform_draws(draws: np.ndarray, transform: str | None) -> np.ndarray:
    """Take predictive draws to a transformed scale."""
    if transform and (draws <= 0 if transform == "log" else draws < 0).any():
        raise ValueError(f"Some predictions are too low for transform={transform!r}. Use None.")
    return draws if transform is None else getattr(np, transform)(draws)


def log_jacobian(y: np.ndarray, transform: str | None) -> np.ndarray:
    """Return what turns log densities of transformed readings `y` into those of the readings."""
    if transform == "sqrt":
        return -np.log(2 * y, where=y > 0, out=np.zeros_like(y))
    return -y if transform == "log" else np.zeros_like(y)


def transform_back(draws: np.ndarray, transform: str | None) -> np.ndarray:
    """Return draws to the data's own units, in place. A negative square root becomes 0."""
    draws = np.require(draws, float, "W")
    if transform == "sqrt":
        return np.square(np.maximum(draws, 0.0, out=draws), out=draws)
    return np.exp(draws, out=draws) if transform == "log" else draws
