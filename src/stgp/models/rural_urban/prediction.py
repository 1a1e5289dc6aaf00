"""The rural/urban model's predictive rule: the mean and the weighted fields, draw by draw."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.models.rural_urban.indicator import Sites, draw_indicator
from stgp.models.rural_urban.program import Readings
from stgp.solvers.kriging import Targets, krige


class Unknown(NamedTuple):
    """What is needed where the indicator has to be drawn."""

    sites: Sites
    weight: Any  # Of each new site.
    change: Any  # (rows, p): what being urban adds to the design. It is 0 where that is known.


class NewRows(NamedTuple):
    """The rows to predict."""

    targets: Targets
    design: Any  # With an unknown indicator at 0.
    weights: Any
    count: Any
    unknown: Unknown | None


@eqx.filter_jit
def draw_rows(
    readings: Readings, new: NewRows, values: dict[str, Any], key: jax.Array | None, noisy: bool
) -> jax.Array:
    """Draw the new rows, given the parameters and the coefficients. No key gives their mean."""
    coefficients = values["coefficients"]
    errors, total = readings.errors(values, coefficients), new.design @ coefficients
    field_key, site_key, noise_key = [None] * 3 if key is None else jax.random.split(key, 3)
    fields = krige(errors._matrix, new.targets, readings.y - errors.loc, field_key)
    total += (fields * new.weights).sum(axis=1)
    if new.unknown is not None:
        sites, weight, change = new.unknown
        urban = draw_indicator(site_key, values, sites, new.targets.sites, weight)
        total += urban[new.targets.site] * (change @ coefficients)
    if noisy:
        variance = readings.covariance.bind(values).nugget / new.count
        total += jnp.sqrt(variance) * jax.random.normal(noise_key, total.shape)
    return total


@eqx.filter_jit
def leave_one_out(readings: Readings, values: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
    """Return each reading's mean and variance, given all the others.

    With Q the readings' precision and r their residuals, the log density's gradient is -Qr in the
    readings, and ``((Qr)**2 - diag(Q)) / 2`` in their noise variances.
    """
    errors = readings.errors(values, values["coefficients"])

    def log_density(residuals: jax.Array, noise: jax.Array) -> jax.Array:
        return eqx.tree_at(lambda m: m.noise, errors._matrix, noise).log_density(residuals)

    slope, by_noise = jax.grad(log_density, (0, 1))(readings.y - errors.loc, errors._matrix.noise)
    variance = 1 / (slope**2 - 2 * by_noise)
    return readings.y + slope * variance, variance
