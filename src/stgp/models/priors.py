"""Default priors that scale with the data, and the user's choices laid over them."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from stgp.kernels import Kernel
from stgp.kernels.base import RANGES, Slot, slots
from stgp.models.families import DEGREES
from stgp.solvers.points import Scales

Prior: TypeAlias = Distribution | float

_SPREAD = 1.5  # The sd of a logarithm: 95% of the mass lies within a factor of 19 either way.
SLOPE_SD = 1.0  # Of the log odds between two fields, per standard deviation of a covariate.


def check_priors(priors: Mapping[str, Any] | None) -> dict[str, Prior]:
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
        raise ValueError(f"Column {clashes[0]!r} has the name of a parameter. Rename the column.")
    if unknown := sorted(set(priors) - {*terms, *parameters}):
        raise ValueError(f"priors has unknown names {unknown}. Known are {terms + parameters}.")


def covariance_priors(
    kernel: Kernel, chosen: Mapping[str, Prior], variance: float, scales: Scales
) -> dict[str, Prior]:
    """Give the kernel's parameters and the nugget each a prior or a fixed value.

    `variance` is the variance to be explained. `chosen` overrides the kernel's own values.
    """
    priors: dict[str, Prior] = {}
    for name, slot in slots(kernel).items():
        value = getattr(slot.term, slot.field)
        if name in chosen:
            priors[name] = _within(name, chosen[name], *RANGES.get(slot.field, (None, None))[:2])
        elif value is None:
            priors[name] = _default(name, slot, variance, scales)
    return priors | {"nugget": nugget_prior(chosen, variance / 10)}


def nugget_prior(chosen: Mapping[str, Prior], median: float) -> Prior:
    return positive_prior("nugget", chosen.get("nugget", around(median)))


def positive_prior(name: str, prior: Prior) -> Prior:
    return _within(name, prior, 0.0, math.inf)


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


def around(median: float, spread: float = _SPREAD) -> Distribution:
    return dist.LogNormal(math.log(median), spread)


def _default(name: str, slot: Slot, variance: float, scales: Scales) -> Distribution:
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
            memory = scales.step ** (3 / 4) * scales.duration ** (1 / 4)
            return around(memory**-power, _SPREAD * max(power, 1.0))
        case "interaction" | "time_smoothness":
            return dist.Uniform(0.0, 1.0)
        case "smoothness":
            return around(1.0, 0.6)
        case "slope":
            return dist.Normal(0.0, SLOPE_SD)
        case "time_tail":
            return around(0.5, 1.0)
    raise ValueError(
        f"The kernel's parameter {name!r} has no default prior. Give it a value, or pass "
        f"priors={{{name!r}: ...}}."
    )


def _within(name: str, prior: Prior, low: float | None, high: float | None) -> Prior:
    """Refuse a prior that reaches outside the values that a parameter can take."""
    if low is None or high is None:
        return prior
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
