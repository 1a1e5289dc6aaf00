"""From draws of a linear predictor to the kind of value that was asked for."""

from collections.abc import Iterable

import jax
import numpy as np
import numpyro.distributions as dist

from stgp.data.transforms import BoxCox, Transform, at_power, error_variance, transform_back
from stgp.engine.expectation import expected_reading
from stgp.engine.keys import generator

READINGS = "readings"
"""The kind that cross-validation takes: `"response"`, with the rows of a reading joined."""


def is_noisy(kind: str, transform: Transform) -> bool:
    """Whether values of that kind depend on the size of the errors."""
    return kind in ("response", READINGS) or (kind == "mean" and transform is not None)


def of_draw(transform: Transform, index: int) -> Transform:
    """Return one draw's transform. A Box-Cox transform may have a power for each draw."""
    if isinstance(transform, BoxCox) and np.ndim(transform.power):
        return at_power(transform, np.asarray(transform.power)[index, 0])
    return transform


def with_known_errors(
    variances: np.ndarray, errors: np.ndarray | None, linear: np.ndarray, transform: Transform
) -> np.ndarray:
    """Add the variances of known errors, whose sds (rows,) are in the data's units."""
    if errors is None or not errors.any():
        return variances
    return variances + error_variance(errors, transform_back(linear.copy(), transform), transform)


def with_normal_errors(
    linear: np.ndarray,
    variances: Iterable[np.ndarray],
    kind: str,
    transform: Transform,
    key: jax.Array,
) -> np.ndarray:
    """Turn `linear` (draws, rows) into values in the data's units, in place.

    `variances` gives the errors' variance in each draw: a number, or one for each row.
    """
    linear, rng = np.require(linear, float, "W"), generator(key)
    if kind == "latent" or (kind == "mean" and transform is None):
        return transform_back(linear, transform)
    for index, (row, variance) in enumerate(zip(linear, variances, strict=True)):
        if kind == "response":
            row += np.sqrt(variance) * rng.standard_normal(len(row))
        else:
            sd = np.broadcast_to(np.sqrt(variance), row.shape)
            normal = dist.Normal(row, sd, validate_args=False)
            row[:] = expected_reading(normal, of_draw(transform, index))
    return transform_back(linear, transform) if kind == "response" else linear
