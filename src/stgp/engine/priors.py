"""Default priors that scale with the data, and the user's choices laid over them."""

import math
import numbers
from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from stgp.engine.families import DEGREES
from stgp.engine.records import Number, Scales
from stgp.kernels import Kernel
from stgp.kernels.base import RANGES, Slot

Prior: TypeAlias = Distribution | float

_SPREAD = 1.5  # The sd of a logarithm: 95% of the mass lies within a factor of 19 either way.
SLOPE_SD = 1.0  # Of the log odds between two fields, per standard deviation of a covariate.


def check_priors(priors: Mapping[str, object] | None) -> dict[str, Prior]:
    """Check that each prior is a number or a distribution of one continuous value."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict from names to NumPyro distributions or numbers.")
    checked: dict[str, Prior] = {}
    for name, prior in (priors or {}).items():
        if isinstance(prior, numbers.Real) and math.isfinite(prior):
            checked[name] = float(prior)
        elif isinstance(prior, Distribution) and not prior.shape() and not prior.is_discrete:
            checked[name] = prior
        else:
            raise ValueError(
                f"The prior of {name!r} must be a finite number, which fixes it, or a continuous "
                f"NumPyro distribution of one value, not {prior!r}."
            )
    return checked


def refuse_unknown(priors: Mapping[str, Prior], terms: list[str], parameters: list[str]) -> None:
    """Check the priors' names against a model's coefficients and other parameters."""
    if clashes := sorted(set(terms) & set(parameters)):
        raise ValueError(
            f"Column {clashes[0]!r} has the name of a parameter. Rename the column, or the "
            "parameter if it is your own."
        )
    if unknown := sorted(set(priors) - {*terms, *parameters}):
        raise ValueError(f"priors has unknown names {unknown}. Known are {terms + parameters}.")


def positive_prior(name: str, prior: Prior) -> Prior:
    return within(name, prior, "variance")


def degrees_prior(chosen: Mapping[str, Prior]) -> Prior:
    """By default, one over the degrees of freedom is uniform, and the variance is finite."""
    prior = positive_prior(DEGREES, chosen.get(DEGREES, dist.Pareto(2.0, 1.0)))
    if prior == 0:
        raise ValueError(f"{DEGREES} must be positive.")
    return prior


def sampled_priors(priors: Mapping[str, Prior]) -> dict[str, Distribution]:
    """Leave out fixed values. As arrays, the others' parameters are traced and not compiled in."""
    sampled = {name: prior for name, prior in priors.items() if isinstance(prior, Distribution)}
    return jax.tree.map(lambda value: np.asarray(value, float), sampled)


def around(median: Number, spread: float = _SPREAD) -> Distribution:
    """Return a log-normal prior with this median, and this sd on the log scale."""
    location = math.log(median) if isinstance(median, numbers.Real) else jnp.log(median)
    return dist.LogNormal(location, spread)


def default_prior(slot: Slot, scales: Scales, multiple: Number = 1.0) -> Distribution | None:
    """Return a kernel parameter's default prior, if it has one. `multiple` scales variances."""
    variance = multiple * scales.variance
    match slot.field:
        case "variance":  # A named term is an addition to the main field.
            return around(variance / (10 if slot.term.name else 2))
        case "space_variance" | "time_variance":
            return around(variance / 2)
        case "space_nugget" | "time_nugget":
            return around(variance / 10)
        case "space_decay":
            return around(5 / scales.extent)
        case "time_decay":  # In Gneiting's kernel it multiplies a power of the lag.
            exponent = getattr(slot.term, "time_smoothness", None)
            power = 2 * exponent if isinstance(exponent, float) else 1.0
            return around(scales.memory**-power, _SPREAD * max(power, 1.0))
        case "interaction" | "time_smoothness":
            return dist.Uniform(0.0, 1.0)
        case "smoothness":
            return around(1.0, 0.6)
        case "cycle_decay":
            return around(1.0, 1.0)
        case "slope":
            return dist.Normal(0.0, SLOPE_SD)
        case "time_tail":
            return around(0.5, 1.0)
    return None


def within(name: str, prior: Prior, field: str) -> Prior:
    """Refuse a prior that reaches outside the values that a kernel's `field` can take."""
    if field not in RANGES:
        return prior
    low, high, _ = RANGES[field]
    if isinstance(prior, Distribution):
        lower = float(np.min(getattr(prior.support, "lower_bound", -math.inf)))
        upper = float(np.max(getattr(prior.support, "upper_bound", math.inf)))
    else:
        lower = upper = prior
    if lower < low or upper > high:
        raise ValueError(
            f"{name} lies between {low:g} and {high:g}, but its prior covers {lower:g} to "
            f"{upper:g}. Choose a value or a distribution inside that range."
        )
    return prior


def with_priors(kernel: Kernel, priors: Mapping[str, Prior]) -> Kernel:
    """Leave open those parameters that have a prior, which then overrules the kernel's value."""
    return kernel.with_parameters({name: None for name in kernel.parameters() if name in priors})
