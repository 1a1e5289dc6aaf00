"""The multi-source model as a NumPyro program, with all that is Gaussian integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from stgp.distributions import Banded, BandedRegression
from stgp.distributions.linear import LinearGaussian
from stgp.inference import COMPOSED
from stgp.models.coefficients import Coefficients
from stgp.models.multi_source import trend
from stgp.models.multi_source.sources import INTERCEPTS, JITTER, SLOPES, Sources

_INTERCEPT_SD = 2.0  # About the value that leaves the typical outdoor level unchanged.


class Inputs(NamedTuple):
    """The program's data."""

    sources: Sources
    seen: Any  # (readings,): 0 hides a reading, and leaves all shapes as they are.
    design: Any  # (rows, terms)
    columns: Any  # (rows, modes): the trend's.
    modes: dict[str, trend.Modes]
    indicators: dict[str, Any]  # (readings, k): of the households, and each unknown intercept.
    scale: Any  # The mean and sd of the outdoor readings.
    coefficients: Coefficients
    priors: dict[str, dist.Distribution]
    fixed: dict[str, Any]
    aggregated: Any  # The rows of multi-day readings.

    @property
    def whites(self) -> int:
        """How many standard normal values `Linear.draw` takes."""
        effects = self.coefficients.root.shape[1] + self.columns.shape[1]
        effects += sum(matrix.shape[1] for matrix in self.indicators.values())
        return effects + len(self.design) + len(self.seen)


class Linear:
    """Equation (19): the linearised model, given the parameters."""

    def __init__(self, inputs: Inputs, values: Mapping[str, Any], center: Any) -> None:
        self.inputs, self.values, self.center, sources = (
            inputs,
            dict(values),
            center,
            inputs.sources,
        )
        self.deviations = trend.deviations(inputs.modes, values, 2 * inputs.scale[1])
        scales = jnp.concatenate([jnp.zeros(0), *(sd.ravel() for sd in self.deviations.values())])
        self.basis = jnp.hstack([inputs.design @ inputs.coefficients.root, inputs.columns * scales])
        self.means = {}
        for name in sorted(inputs.indicators):
            sd = values["household_variance"] ** 0.5 if name == "household" else _INTERCEPT_SD
            self.deviations[name] = jnp.full(inputs.indicators[name].shape[1], sd)
            if name in INTERCEPTS:
                self.means[name] = (1 - values[SLOPES[INTERCEPTS.index(name)]]) * inputs.scale[0]

        offset, weights = sources.expansion(values)
        self.weights, seen = weights * inputs.seen[sources.reading], inputs.seen[:, None]
        own = [
            matrix * seen * self.deviations[k] for k, matrix in sorted(inputs.indicators.items())
        ]
        self.design = jnp.hstack([sources.total(self.weights[:, None] * self.basis), *own])
        loc = offset + sources.total(weights * (inputs.design @ center))
        self.loc = inputs.seen * (loc + sources.intercepts(self.values | self.means))
        self.noise = jnp.where(inputs.seen > 0, sources.noise(values), 1.0)
        self.y: Any = None if sources.y is None else inputs.seen * sources.y
        self.readings: Any = LinearGaussian(self.loc, self.design, jnp.sqrt(self.noise))
        if (field := sources.field) is not None:
            settings = {"weights": self.weights, "nugget": self.noise, "loc": self.loc}
            errors = Banded(field.kernel(values), field.readings, **settings)
            self.readings = BandedRegression(errors, self.design)

    def name(self, effects: Any) -> dict[str, Any]:
        """Turn standard normal effects into the coefficients, the trends and the intercepts."""
        start, parts = self.inputs.coefficients.root.shape[1], {}
        for name, sd in self.deviations.items():
            parts[name], start = (
                effects[start : start + sd.size].reshape(sd.shape) * sd,
                start + sd.size,
            )
        parts |= {name: mean + parts[name][0] for name, mean in self.means.items()}
        parts["coefficients"] = self.inputs.coefficients.values(self.center, effects)
        return parts | trend.at_knots(self.inputs.modes, parts)

    def draw(self, white: Any) -> tuple[jax.Array, jax.Array]:
        """Map standard normal values to a posterior draw of the effects and the rows' levels."""
        sources, integrated = self.inputs.sources, self.readings._integrate(self.y)
        own, rows, errors = jnp.split(white, np.cumsum([len(integrated.shift), len(self.basis)]))
        effects = solve_triangular(integrated.factor, integrated.shift + own, lower=True, trans="T")
        levels = self.inputs.design @ self.center + self.basis @ effects[: self.basis.shape[1]]
        if (field := sources.field) is None:
            return effects, levels
        # A draw from the prior, moved by the kriged difference between real and simulated readings.
        alone = Banded(field.kernel(self.values), field.rows, nugget=JITTER)._matrix
        matrix = alone.matrix()
        prior = alone.apply(matrix.factor().color, rows)
        simulated = sources.total(self.weights * prior) + jnp.sqrt(self.noise) * errors
        solved = self.readings.errors.solve(self.y - self.design @ effects - simulated)
        moved = alone.apply(matrix.multiply, self.weights * solved[sources.reading])
        return effects, levels + prior + moved


def _observe(inputs: Inputs) -> tuple[Linear, Any]:
    values = {name: numpyro.sample(name, prior) for name, prior in inputs.priors.items()}
    linear = Linear(inputs, inputs.fixed | values, inputs.coefficients.sample_center())
    return linear, numpyro.sample("_y", linear.readings, obs=linear.y)


def program(inputs: Inputs) -> None:
    """Equations (1), (2), (6) to (14) of Bliznyuk et al. (2014)."""
    linear, y = _observe(inputs)
    effects = numpyro.sample("_effects", linear.readings.posterior(y), infer=COMPOSED)
    for name, value in linear.name(effects).items():
        numpyro.deterministic(name, value)


def given_program(inputs: Inputs, values: Mapping[str, jax.Array]) -> None:
    """Like `program`, with the parameters held at `values`."""
    program(inputs._replace(priors={}, fixed=inputs.fixed | dict(values)))


def exact_program(inputs: Inputs, white: Any = None) -> None:
    """The model with (5) in place of (14): a draw from the linearised posterior, reweighted.

    `white` holds the standard normal values behind that draw, if they are not to be sampled here.
    """
    linear, _ = _observe(inputs)
    if white is None:
        white = numpyro.sample("_white", dist.Normal().expand([inputs.whites]).to_event())
    effects, levels = linear.draw(white)
    named = linear.name(effects) | {"levels": levels[inputs.aggregated]}
    numpyro.factor("_exact", inputs.sources.log_ratio(linear.values | named, levels))
    for name, value in named.items():
        numpyro.deterministic(name, value)


def levels_program(inputs: Inputs, whites: Any) -> None:
    """Record every row's log level for each of `whites`. Zeros give the posterior mean."""
    linear, _ = _observe(inputs)
    numpyro.deterministic("levels", jax.vmap(linear.draw)(whites)[1])
    numpyro.deterministic("noise", inputs.sources.noise(linear.values))
