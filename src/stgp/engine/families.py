"""The distribution of a reading, given its linear predictor."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtri
from jax.scipy.stats import norm

from stgp.data.observation import COUNTS
from stgp.engine.expectation import partial_mean
from stgp.engine.records import Array, Column, PerRow
from stgp.engine.runs import Values

DEGREES = "degrees_of_freedom"


class Fitted(NamedTuple):
    """Draws of all that the readings depend on directly."""

    linear: np.ndarray  # (draws, readings)
    values: Mapping[str, np.ndarray]  # The family's parameters, with a leading axis of draws.

    def at(self, draw: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.linear[draw], {k: np.asarray(v[draw]) for k, v in self.values.items()}


class Family(eqx.Module):
    """The family of some rows' readings, with their offsets and numbers of trials.

    Its methods take the linear predictor without the offset, and a mapping that holds the
    `nugget` and the `degrees_of_freedom` if the family has them.
    """

    name: str = eqx.field(static=True)
    offset: PerRow
    trials: PerRow

    def distribution(self, linear: Array, values: Values) -> dist.Distribution:
        linear = linear + self.offset
        match self.name:
            case "poisson":
                return dist.Poisson(jnp.exp(linear), validate_args=False)
            case "binomial":
                return dist.BinomialLogits(
                    linear, jnp.asarray(self.trials, int), validate_args=False
                )
            case "student_t":
                scale = jnp.sqrt(values["nugget"])
                return dist.StudentT(values[DEGREES], linear, scale, validate_args=False)
        return dist.Normal(linear, jnp.sqrt(values["nugget"]), validate_args=False)

    def readings(self, key: jax.Array | None, linear: Array, values: Values) -> np.ndarray:
        """Draw readings. Without a key, leave out their error: counts are then expected counts."""
        if key is not None:
            return np.asarray(self.distribution(linear, values).sample(key), float)
        return np.asarray(self.distribution(linear, values).mean if self.name in COUNTS else linear)

    def log_likelihood(
        self, linear: Array, values: Values, y: Column, censored: Column | None = None
    ) -> jax.Array:
        """Return each reading's log density, or if censored, its log probability of being <= y."""
        distribution = self.distribution(linear, values)
        if censored is None:
            return distribution.log_prob(y)
        if self.name == "gaussian":
            below = log_ndtr((y - linear) / jnp.sqrt(values["nugget"]))
        else:
            below = jnp.log(distribution.cdf(y))
        return jnp.where(censored, below, distribution.log_prob(y))

    def error_below(self, bound: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the mean of a reading's error, given that it lies below `bound`."""
        scale = np.sqrt(values["nugget"])
        z = jnp.asarray(bound / scale)
        if self.name == "gaussian":
            return -scale * np.exp(norm.logpdf(z) - log_ndtr(z))
        degrees = jnp.asarray(values[DEGREES])
        mean = -partial_mean(degrees, z) / dist.StudentT(degrees, validate_args=False).cdf(z)
        return scale * np.where(degrees > 1, mean, -np.inf)

    def count_kernel(self, linear: Array, y: Column) -> jax.Array:
        """Return each count's log probability, up to a constant."""
        linear = linear + self.offset
        if self.name == "poisson":
            return y * linear - jnp.exp(linear)
        return y * linear - self.trials * jax.nn.softplus(linear)


def normal_below(key: jax.Array, bound: jax.Array) -> jax.Array:
    """Draw standard normal values below `bound`, however far out it lies."""
    return quantile_below(jnp.log(jax.random.uniform(key, bound.shape, minval=1e-300)), bound)


def quantile_below(log_share: Array, bound: Array) -> jax.Array:
    """Return the value below which lies that share of a standard normal's mass below `bound`."""
    log_below = log_ndtr(bound) + log_share
    # Where the probability underflows, Newton's method on its logarithm inverts it.
    far = -jnp.sqrt(-2 * jnp.minimum(log_below, -600.0))
    for _ in range(3):
        far -= (jnp.minimum(log_below, -600.0) - log_ndtr(far)) / (far + 1 / far)
    return jnp.minimum(jnp.where(log_below > -600, ndtri(jnp.exp(log_below)), far), bound)
