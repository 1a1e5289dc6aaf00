"""From draws of a linear predictor to the kind of value that was asked for."""

from collections.abc import Iterable

import jax
import numpy as np
import numpyro.distributions as dist

from stgp.data.transforms import transform_back
from stgp.engine.expectation import expected_reading
from stgp.engine.keys import generator

READINGS = "readings"
"""The kind that cross-validation takes: ``"response"``, with the rows of a reading joined."""


def is_noisy(kind: str, transform: str | None) -> bool:
    """Whether values of that kind depend on the size of the errors."""
    return kind in ("response", READINGS) or (kind == "mean" and transform is not None)


def with_normal_errors(
    linear: np.ndarray,
    variances: Iterable[np.ndarray],
    kind: str,
    transform: str | None,
    key: jax.Array,
) -> np.ndarray:
    """Turn `linear` (draws, rows) into values in the data's units, in place.

    `variances` gives the errors' variance in each draw: a number, or one for each row.
    """
    linear, rng = np.require(linear, float, "W"), generator(key)
    if kind == "latent" or (kind == "mean" and transform is None):
        return transform_back(linear, transform)
    for row, variance in zip(linear, variances, strict=True):
        if kind == "response":
            row += np.sqrt(variance) * rng.standard_normal(len(row))
        else:
            sd = np.broadcast_to(np.sqrt(variance), row.shape)
            row[:] = expected_reading(dist.Normal(row, sd, validate_args=False), transform)
    return transform_back(linear, transform) if kind == "response" else linear
