"""The prior of the regression coefficients, in the form in which they are integrated out."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from stgp.models.priors import Prior

_WIDTH = 5.0  # Prior sd of a standardised coefficient, in sds of the response.


class Coefficients(eqx.Module):
    """``beta = center + root @ a``, with a standard normal.

    A coefficient with a prior that is not normal has no column in `root`. It is sampled with the
    covariance parameters, and takes its place in `center`.
    """

    center: jax.Array
    root: jax.Array
    sampled: dict[int, dist.Distribution]
    shift: jax.Array  # (p, p): how a sampled coefficient moves the prior's centre.
    free: jax.Array  # The coefficients that are not fixed.

    def sample_center(self) -> Any:
        """Sample the non-normal coefficients in a NumPyro program, and return the centre."""
        center = self.center
        for index, prior in self.sampled.items():
            center += self.shift[:, index] * numpyro.sample(f"_coefficient_{index}", prior)
        return center

    def values(self, center: jax.Array, effects: jax.Array) -> jax.Array:
        """Return the free coefficients. `effects` starts with their standardised values."""
        return (center + self.root @ effects[: self.root.shape[1]])[self.free]

    def record(self, center: jax.Array, effects: jax.Array) -> None:
        """Record the free coefficients in a NumPyro program."""
        numpyro.deterministic("coefficients", self.values(center, effects))


def coefficient_prior(
    names: list[str], design: np.ndarray, y: np.ndarray, chosen: Mapping[str, Prior]
) -> Coefficients:
    """Combine the user's priors with defaults that scale with each column.

    The default for the intercept describes the response at the covariates' means, so moving a
    covariate's origin changes no prediction.
    """
    has_intercept = "Intercept" in names
    means = design.mean(axis=0) * has_intercept
    shift, center = np.eye(len(names)), np.zeros(len(names))
    spread = _WIDTH * (y.std() if has_intercept else np.sqrt(np.mean(y**2)))
    if has_intercept:
        intercept = names.index("Intercept")
        means[intercept] = 0.0
        if "Intercept" not in chosen:
            shift[intercept] -= means
            center[intercept] = y.mean()
        else:
            spread = _WIDTH * np.sqrt(np.mean(y**2))
    scale = spread / np.sqrt(np.mean((design - means) ** 2, axis=0))
    sampled = {}
    for index, name in enumerate(names):
        prior = chosen.get(name)
        if isinstance(prior, dist.Normal):
            center[index], scale[index] = float(prior.loc), float(prior.scale)
        elif isinstance(prior, dist.Distribution):
            sampled[index], scale[index] = prior, 0.0
        elif prior is not None:
            center[index], scale[index] = prior, 0.0
    return Coefficients(
        center=jnp.asarray(shift @ center),
        root=jnp.asarray((shift * scale)[:, scale > 0]),
        sampled=sampled,
        shift=jnp.asarray(shift),
        free=jnp.asarray([names.index(name) for name in free_terms(names, chosen)], int),
    )


def free_terms(names: list[str], chosen: Mapping[str, Prior]) -> list[str]:
    """List the coefficients that are estimated."""
    return [name for name in names if not isinstance(chosen.get(name), float)]


def all_coefficients(names: list[str], chosen: Mapping[str, Prior], free: np.ndarray) -> np.ndarray:
    """Put the fixed coefficients back among draws (draws, free) of the others."""
    columns = dict(zip(free_terms(names, chosen), free.T, strict=True))
    result = np.empty((len(free), len(names)))
    for index, name in enumerate(names):
        result[:, index] = columns[name] if name in columns else chosen[name]
    return result
