"""Markov cube kriging as a NumPyro program, with the fields inside the cubes integrated out."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from stgp.distributions import IntrinsicCAR, KroneckerInteraction, RandomWalk
from stgp.engine.coefficients import Coefficients
from stgp.engine.records import Array, Number
from stgp.engine.runs import Values
from stgp.models.cube.terms import Scales
from stgp.solvers import Structure, random_walk_structure
from stgp.solvers.gmrf.local import Contrasts
from stgp.solvers.gmrf.walks import Variances, Walks

EFFECTS = ("regional", "temporal", "interaction")
BETWEEN = tuple(f"{name}_variance" for name in EFFECTS)
WITHIN = ("local_variance", "nugget")
SPREADS = ("local_spread", "nugget_spread")

PerCube: TypeAlias = Float[Array, " cubes"]
Pair: TypeAlias = Float[Array, "2 cubes"] | Sequence[PerCube]
"""One value for each cube's local variance, and one for its noise."""

_LEAST_SPREAD = 1e-6
_FLAT_SPREAD = 1.5


class Cubes(eqx.Module):
    """The cubes that have readings, and the model's priors.

    The readings are held as each cube's mean and its contrasts. Their first column is the response
    less the coefficients' prior mean, and the others are the design of standard normal effects.
    """

    walks: Walks
    row: Int[Array, " cubes"]  # The position among the intervals with data.
    region: Int[Array, " cubes"]
    counts: Int[Array, " cubes"]
    means: Float[Array, "columns cubes"]
    contrasts: Contrasts
    flat: Bool[Array, " cubes"]  # Whether it has noise only.
    flat_location: Number  # The prior mean of the logarithm of such a cube's noise variance.
    floor: PerCube  # Added to the noise variance, to give tied readings a finite density.
    coefficients: Coefficients
    priors: dict[str, dist.Distribution]
    fixed: Values
    independent: dict[str, dist.Distribution]  # Each cube's priors, if they are not pooled.
    scales: Scales | None = None  # Of the last columns, if the formula has smooths or groups.

    def between(self, values: Values) -> Variances:
        return Variances(*({**self.fixed, **values}[name] for name in BETWEEN))

    def log_prior(self, values: Values, names: Iterable[str]) -> Number:
        """Return the log prior density of those of the `names` that are estimated."""
        return sum(_log_prob(self.priors[k], values[k]) for k in names if k in self.priors)

    def shared(self, values: Values, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """Return the means and sds (2,) of the logarithms of the variances, in cubes not flat."""
        values = {**self.fixed, **values}
        location = xp.log(xp.array([values[name] for name in WITHIN]))
        return location, xp.maximum(xp.array([values[name] for name in SPREADS]), _LEAST_SPREAD)

    def population(self, values: Values, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """Return the prior means and sds (2, cubes) of the logarithms of the cubes' variances."""
        location, spread = (part[:, None] for part in self.shared(values, xp))
        flat = self.flat
        return xp.where(flat, self.flat_location, location), xp.where(flat, _FLAT_SPREAD, spread)

    def log_population(self, values: Values, logs: jax.Array) -> jax.Array:
        """Return each cube's log prior density of those logarithms."""
        density = dist.Normal(*self.population(values), validate_args=False).log_prob(logs)
        for name, prior in self.independent.items():
            index = WITHIN.index(name)
            own = _log_prob(prior, jnp.exp(logs[index])) + logs[index]
            density = density.at[index].set(jnp.where(self.flat, density[index], own))
        return density[0] + density[1]

    def variances(self, logs: Pair, xp: ModuleType = jnp) -> tuple[PerCube, PerCube]:
        """Return each cube's local variance and noise variance."""
        return xp.exp(logs[0]) * ~self.flat, xp.exp(logs[1]) + self.floor


def _log_prob(prior: dist.Distribution, value: Array) -> jax.Array:
    """Distributions do not check their support in compiled code."""
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def between_cubes(regions: Structure, intervals: int, variances: Sequence[ArrayLike]) -> jax.Array:
    """Sample the three effects, and return their sum in each cube, (intervals, regions)."""
    in_space, in_time, in_both = variances
    regional = numpyro.sample("regional", IntrinsicCAR(regions, in_space))
    temporal = jnp.asarray(numpyro.sample("temporal", RandomWalk(intervals, in_time)))
    both = KroneckerInteraction(random_walk_structure(intervals), regions, in_both)
    return regional + temporal[:, None] + numpyro.sample("interaction", both)


def program(cubes: Cubes, observed: bool = True) -> None:
    """Section 2 of Liang and Kumar (2013). Without `observed`, it simulates the readings."""
    values = {name: numpyro.sample(name, prior) for name, prior in cubes.priors.items()}
    walks = cubes.walks
    sums = between_cubes(walks.regions, len(walks.share), cubes.between(values))

    location, spread = cubes.population(values)
    logs = []
    for index, name in enumerate(WITHIN):
        white = numpyro.sample(f"_{name}", dist.Normal().expand(cubes.flat.shape).to_event())
        logs.append(location[index] + spread[index] * white)
        if name in cubes.independent:
            prior = cubes.independent[name].expand(cubes.flat.shape).to_event()
            own = jnp.log(numpyro.sample(f"_own_{name}", prior))
            logs[index] = jnp.where(cubes.flat, logs[index], own)
    local, noise = cubes.variances(logs)
    numpyro.deterministic("cube_local_variance", local)
    numpyro.deterministic("cube_nugget", noise)

    contrasts, coefficients = cubes.contrasts, cubes.coefficients
    standard = dist.Normal().expand([len(cubes.means) - 1]).to_event()
    effects = jnp.asarray(numpyro.sample("_effects", standard))
    if cubes.scales is not None:
        effects *= cubes.scales.of(values, len(effects))
        for name, stored in cubes.scales.named(effects).items():
            numpyro.deterministic(name, stored)
    coefficients.record(coefficients.center, effects)
    fitted = effects @ cubes.means[1:] + sums[walks.observed[cubes.row], cubes.region]
    means = dist.Normal(fitted, jnp.sqrt(noise / cubes.counts))
    numpyro.sample("_means", means.to_event(), obs=cubes.means[0] if observed else None)
    fitted = jnp.tensordot(effects, contrasts.values[1:], 1)
    within = dist.Normal(fitted, jnp.sqrt(contrasts.variances(local, noise))).mask(contrasts.used)
    numpyro.sample("_contrasts", within.to_event(), obs=contrasts.values[0] if observed else None)
