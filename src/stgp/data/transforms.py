"""Transforms of the response, and their inverses."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows

FIXED_TRANSFORMS = (None, "sqrt", "log")
TRANSFORMS = (*FIXED_TRANSFORMS, "boxcox")
POWER = "boxcox_power"
LEAST_POWER = 1e-9  # It stands for 0, the logarithm.

_PILOT_POWERS = np.linspace(0.05, 1.5, 30)


class BoxCox(NamedTuple):
    """``(u**power - 1) / power``, for ``u = (reading + shift) / center``.

    The centre is a geometric mean, so the result's size hardly changes with the power. That is one
    number, or one for each draw (draws, 1).
    """

    power: float | np.ndarray
    shift: float
    center: float

    @classmethod
    def learn(
        cls,
        values: np.ndarray,
        design: np.ndarray,
        power: float | None,
        offset: np.ndarray | float = 0.0,
    ) -> "BoxCox":
        """Choose the shift, the centre and, unless it is given, the power with the best linear fit.

        Readings of 0 need a shift. With z of them, it is half the z-th smallest positive reading,
        so that the zeros have about the density of the readings next to them.
        """
        positive, zeros = np.sort(values[values > 0]), np.sum(values == 0)
        shift = positive[min(zeros, len(positive)) - 1] / 2 if 0 < zeros < len(values) else 0.0
        found = cls(1.0, float(shift), float(np.exp(np.log(values + shift).mean())))
        if power is not None:
            return found._replace(power=max(power, LEAST_POWER))
        basis = np.linalg.qr(design)[0]
        tried = (found._replace(power=power).forward(values) - offset for power in _PILOT_POWERS)
        squares = [np.sum((y - basis @ (y @ basis)) ** 2) for y in tried]
        return found._replace(power=float(_PILOT_POWERS[np.argmin(squares)]))

    def logs(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log((values + self.shift) / self.center)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.expm1(self.power * self.logs(values)) / self.power

    def __str__(self) -> str:
        return "boxcox"


class ByRow(NamedTuple):
    """``(f(reading) - center) / scale``, where each row has its own of the `FIXED_TRANSFORMS`."""

    kind: np.ndarray
    center: np.ndarray
    scale: np.ndarray

    def take(self, rows: np.ndarray) -> "ByRow":
        return ByRow(*(array[rows] for array in self))

    def apply(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Join ``function(*arrays, transform)`` over each transform's rows, along the last axis."""
        result = np.empty(np.shape(arrays[0]))
        for kind in np.unique(self.kind):
            own = self.kind == kind
            result[..., own] = function(*(one[..., own] for one in arrays), FIXED_TRANSFORMS[kind])
        return result

    def __str__(self) -> str:
        return "transformed"


Transform: TypeAlias = str | BoxCox | ByRow | None


def transform_response(column: pd.Series, transform: Transform) -> np.ndarray:
    """Return the response on the model's scale, with NaN where it is missing.

    The name ``"boxcox"`` only checks it, since that transform has yet to be learned.
    """
    values = numbers(column, allow_missing=True)
    if transform == "log":
        remedy = "Set those readings to NaN, or use transform='sqrt', 'boxcox' or None."
        problem = "is not positive, which transform='log' cannot take,"
        refuse_rows(column, values <= 0, problem, remedy)
    elif transform is not None:
        remedy = "Set those readings to NaN or 0, or use transform=None."
        problem = f"is negative, which transform='{transform}' cannot take,"
        refuse_rows(column, values < 0, problem, remedy)
    return values if transform == "boxcox" else transformed(values, transform)


def transformed(values: np.ndarray, transform: Transform) -> np.ndarray:
    if isinstance(transform, BoxCox):
        return transform.forward(values)
    if isinstance(transform, ByRow):
        return (transform.apply(transformed, values) - transform.center) / transform.scale
    return values if transform is None else getattr(np, transform)(values)


def transform_draws(draws: np.ndarray, transform: Transform) -> np.ndarray:
    """Take predictive draws to a transformed scale."""
    if transform and (draws <= 0 if transform == "log" else draws < 0).any():
        raise ValueError(f"Some predictions are too low for transform={transform!r}. Use None.")
    return transformed(draws, transform)


def log_jacobian(values: np.ndarray, transform: Transform) -> np.ndarray:
    """Return what turns log densities of transformed readings into those of these `values`."""
    if isinstance(transform, BoxCox):
        return (transform.power - 1) * transform.logs(values) - np.log(transform.center)
    if isinstance(transform, ByRow):
        return transform.apply(log_jacobian, values) - np.log(transform.scale)
    if transform == "sqrt":
        return -np.log(4 * values, where=values > 0, out=np.zeros_like(values)) / 2
    return -np.log(values) if transform == "log" else np.zeros_like(values)


def error_variance(errors: np.ndarray, values: np.ndarray, transform: Transform) -> np.ndarray:
    """Return the variance, on the transformed scale, of errors with these sds at these values.

    This is the delta method, with the slope taken a little above the value. It then matches a
    log-normal's variance to second order, and is finite at 0. The arrays may be JAX's.
    """
    if transform is None:
        return errors**2
    if isinstance(transform, ByRow):
        errors = np.broadcast_to(errors, values.shape)
        return transform.apply(error_variance, errors, values) / transform.scale**2
    if isinstance(transform, str):  # Each has the slope of a Box-Cox transform.
        transform = BoxCox(0.0, 0.0, 1.0) if transform == "log" else BoxCox(0.5, 0.0, 4.0)
    power, shift, center = transform
    # Without an error, any value but 0 will do.
    squares = ((values + shift) ** 2 + errors**2 / 2 + (errors == 0)) / center**2
    return (errors / center) ** 2 * squares ** (power - 1)


def transform_back(draws: np.ndarray, transform: Transform) -> np.ndarray:
    """Return draws to the data's own units, in place. What would be negative becomes 0."""
    draws = np.require(draws, float, "W")
    if isinstance(transform, BoxCox):
        power, shift, center = transform
        with np.errstate(divide="ignore"):
            logs = np.log1p(np.maximum(power * draws, -1.0)) / power
        return np.maximum(center * np.exp(logs) - shift, 0.0, out=draws)
    if isinstance(transform, ByRow):
        draws[...] = transform.apply(transform_back, transform.center + transform.scale * draws)
        return draws
    if transform == "sqrt":
        return np.square(np.maximum(draws, 0.0, out=draws), out=draws)
    return np.exp(draws, out=draws) if transform == "log" else draws


def is_root(transform: Transform) -> np.ndarray | bool:
    """Whether it is a square root, under which a reading of 0 stands for every negative one."""
    if isinstance(transform, ByRow):
        return transform.kind == FIXED_TRANSFORMS.index("sqrt")
    return transform == "sqrt"


def at_power(transform: Transform, power: float | np.ndarray | None) -> Transform:
    """Give a Box-Cox transform a draw's power, or those of several (draws,)."""
    if power is None or not isinstance(transform, BoxCox):
        return transform
    power = np.maximum(power, LEAST_POWER)
    return transform._replace(power=power.reshape(-1, 1) if power.ndim else np.asarray(power))
