"""The clipped Gaussian field behind the urban indicator: section 4.1 of Sahu et al. (2006).

A place is urban where ``intercept + slope * weight + field`` is positive, and the field has
variance 1. Given that sum, the parameters can barely move. So it moves with them: each station's
value is held at its quantile, given the earlier stations and its own sign. The parameters'
likelihood is then the product of those signs' probabilities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import log_ndtr
from numpyro.distributions import Distribution

from stgp.engine.families import quantile_below
from stgp.engine.records import Array, Column, Number
from stgp.engine.runs import Values
from stgp.inference import ConjugateBlock
from stgp.inference.blocks import Block, State
from stgp.inference.gibbs import Gibbs
from stgp.inference.metropolis_block import WEIGHT, CachingBlock
from stgp.kernels import Exponential
from stgp.solvers.compiling import Effort
from stgp.solvers.dense import covariance_root
from stgp.solvers.network.kriging import NewSites

PARAMETERS = ("indicator_intercept", "indicator_slope", "indicator_space_decay")
FIELD = "indicator_field"


class Sites(NamedTuple):
    """The stations, with the parameters' priors and fixed values."""

    coords: np.ndarray
    weight: Column
    sign: Column  # 1 if urban, and -1 if not.
    priors: dict[str, Distribution]
    fixed: dict[str, float]


def build_gibbs(sites: Sites) -> Gibbs:
    supports = {name: prior.support for name, prior in sites.priors.items()}
    key = jax.random.key(0)
    start = {name: np.median(prior.sample(key, (41,))) for name, prior in sites.priors.items()}
    start |= {FIELD: sites.sign / 2, "_log_share": 0.0 * sites.sign, WEIGHT: np.array(0.0)}
    blocks: tuple[Block, ...] = (ConjugateBlock(draw_field),)
    if supports:
        blocks += (CachingBlock(supports, restore, repeats=3),)
    return Gibbs(blocks, sites, start, effort=Effort.SOME)


def _moments(values: Values, sites: Sites, weight: Column) -> tuple[Column, Exponential]:
    intercept, slope, decay = ({**sites.fixed, **values}[name] for name in PARAMETERS)
    return intercept + slope * weight, Exponential(1.0, decay)


def _log_prior(state: State, sites: Sites) -> Number:
    return sum(prior.log_prob(state[name]) for name, prior in sites.priors.items())


def draw_field(key: jax.Array, state: State, sites: Sites) -> State:
    """Draw each station's value given the others, and then find the quantiles."""
    mean, kernel = _moments(state, sites, sites.weight)
    root = covariance_root(kernel, sites.coords)
    precision = cho_solve((root, True), jnp.eye(len(root)))

    def draw_one(field: jax.Array, site: tuple[Array, ...]) -> tuple[jax.Array, None]:
        index, row, sd, mean, sign, log_share = site
        center = field[index] - sd**2 * (row @ field)
        value = center - sign * sd * quantile_below(log_share, sign * (mean + center) / sd)
        return field.at[index].set(value), None

    log_share = jnp.log(jax.random.uniform(key, mean.shape, minval=1e-300))
    each = jnp.arange(len(root)), precision, jnp.diag(precision) ** -0.5, mean, sites.sign
    field = lax.scan(draw_one, state[FIELD] - mean, (*each, log_share))[0]
    white = solve_triangular(root, field, lower=True)
    log_sign = log_ndtr(sites.sign * ((mean + field) / jnp.diag(root) - white))
    return {
        FIELD: mean + field,
        "_log_share": log_ndtr(-sites.sign * white) - log_sign,
        WEIGHT: _log_prior(state, sites) + log_sign.sum(),
    }


def restore(state: State, sites: Sites) -> State:
    """Rebuild the values from their quantiles, at the state's parameters, and weigh them."""
    mean, kernel = _moments(state, sites, sites.weight)
    root = covariance_root(kernel, sites.coords)

    def extend(total: jax.Array, site: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        index, column, sign, log_share = site
        bound = sign * total[index] / column[index]
        return total - sign * quantile_below(log_share, bound) * column, bound

    each = jnp.arange(len(root)), root.T, sites.sign, state["_log_share"]
    field, bounds = lax.scan(extend, jnp.asarray(mean), each)
    return {FIELD: field, WEIGHT: _log_prior(state, sites) + log_ndtr(bounds).sum()}


def draw_indicator(
    key: jax.Array, values: Values, sites: Sites, new: NewSites, weight: np.ndarray
) -> jax.Array:
    """Draw whether each new place is urban, given one draw of the parameters and the field."""
    mean, kernel = _moments(values, sites, sites.weight)
    multiples = cho_solve((covariance_root(kernel, sites.coords), True), values[FIELD] - mean)
    correlation = new.covariance(kernel)
    field = multiples @ correlation + new.errors(key, kernel, 1)[0]
    drawn = _moments(values, sites, weight)[0] + field >= 0
    known = jnp.take(sites.sign, correlation.argmax(axis=0)) > 0
    return jnp.where(correlation.max(axis=0) == 1, known, drawn)
