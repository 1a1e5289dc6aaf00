"""The covariate mixture as a NumPyro program, with all that is Gaussian integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, MultivariateNormal
from scipy.linalg import helmert

from stgp.distributions import Vecchia
from stgp.kernels import Exponential, Kernel, Mixture, TemporalExponential
from stgp.kernels.mixture import effects, expand
from stgp.models.covariance import Covariance, Parts
from stgp.models.dnngp import program as vecchia
from stgp.models.rural_urban import program as exact
from stgp.solvers.dense import covariance_root

COMPONENT = ("variance", "space_decay", "time_decay")  # Each has one value per component.
SLOPES = "slopes"
SCALARS = ("static_variance", "static_space_decay", "nugget")
RATIOS = ("variance_ratio", "space_correlation_ratio", "time_correlation_ratio")


class MixtureCovariance(Covariance):
    """The covariance of (2). Its own `kernel` is one component plus the spatial trend."""

    components: int = eqx.field(static=True)
    covariates: tuple[str, ...] = eqx.field(static=True)

    def free_parameters(self) -> list[str]:
        return super().free_parameters() + [SLOPES] * (self.components > 1)

    def bind(self, values: Mapping[str, Any]) -> Parts:
        known = {**self.kernel.parameters(), "nugget": self.nugget, **values}
        each = (jnp.full(self.components, jnp.asarray(known[name])) for name in COMPONENT)
        fields = [
            Exponential(variance, space) * TemporalExponential(1.0, time)
            for variance, space, time in zip(*each, strict=True)
        ]
        trend = Exponential(known["static_variance"], known["static_space_decay"], name="static")
        if self.components == 1:
            return Parts(fields[0], trend, known["nugget"])
        slopes = jnp.asarray(known[SLOPES])
        return Parts(
            Mixture(fields, self.covariates, slopes[1:] - slopes[0]), trend, known["nugget"]
        )


class ExactReadings(exact.Readings):
    """Readings for the state-space solver. Their `weights` hold the covariates."""

    def fields(self, values: Mapping[str, Any], columns: Any) -> tuple[list[Kernel], Any]:
        field, trend, _ = self.covariance.bind(values)
        kernels, weights = expand(field, columns if isinstance(field, Mixture) else columns[:, :0])
        return [*kernels, trend], jnp.column_stack([weights, jnp.ones(len(columns))])


class Inputs(NamedTuple):
    """The program's data."""

    readings: vecchia.Inputs | exact.Inputs
    covariance: MixtureCovariance
    priors: dict[str, Distribution]  # Of one value each.
    distance: Any  # At which the correlations are summarised.
    lag: Any


def program(inputs: Inputs, given: Mapping[str, Any] | None = None) -> None:
    """Equations (2), (3), (11) and (12) of Reich et al. (2011). No prior favours a label.

    The coefficients and the trend are integrated out, unless they are `given`.
    """
    covariance, values = inputs.covariance, {}
    count, width = covariance.components, 1 + len(covariance.covariates)
    for name, prior in inputs.priors.items():
        if name == SLOPES:
            # Only differences between components matter, and each of those has the prior.
            contrasts = numpyro.sample("_contrasts", prior.expand([count - 1, width]).to_event())
            values[name] = numpyro.deterministic(name, helmert(count).T @ contrasts / np.sqrt(2))
        else:
            shape = [count] * (name in COMPONENT)
            values[name] = numpyro.sample(name, prior.expand(shape).to_event())
    field = covariance.bind(values).field
    distance, lag = inputs.distance * jnp.array([0, 1, 0]), inputs.lag * jnp.array([0, 0, 1])
    numpyro.deterministic("covariance", field(distance, lag))
    if count > 1:
        for name, ratio in zip(RATIOS, effects(field, inputs.distance, inputs.lag), strict=True):
            numpyro.deterministic(name, ratio)
    if isinstance(inputs.readings, exact.Inputs):
        exact.observe(inputs.readings, values)
    elif given is None:
        vecchia.observe(inputs.readings, values)
    else:
        _observe_given(inputs.readings, covariance.bind(values), given)


def _observe_given(readings: vecchia.Inputs, parts: Parts, given: Mapping[str, Any]) -> None:
    prior, level = readings.coefficients, given["station_level"]
    root = covariance_root(parts.static, readings.sites)
    numpyro.sample("_trend", MultivariateNormal(scale_tril=root), obs=level)
    loc = readings.design @ prior.center.at[prior.free].set(given["coefficients"])
    errors = Vecchia(
        parts.field, readings.plan, nugget=parts.nugget, loc=loc + level[readings.station]
    )
    numpyro.sample("_y", errors, obs=readings.y)
