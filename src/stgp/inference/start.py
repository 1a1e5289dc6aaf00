"""Values near the priors' medians, from which the search for a mode starts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.infer import init_to_median
from scipy.special import ndtri

# Quantiles lie this near to 1/2. Were they equal, a symmetric model would start on a saddle.
_REACH = 0.05
# The median of a vague gamma, such as one of shape 0.001, is too near zero to optimise from.
_LEAST_OF_MEAN = 1e-3

_WRAPPERS = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution


def near_median(site: dict, rng: np.random.Generator) -> ArrayLike:
    """Return a value for a sample site: in closed form if there is one, and else from draws."""
    # A loop's body is traced once, so all its steps would get the same quantile.
    if site["infer"].get("_scan_current_index") is None:
        shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
        probability = rng.uniform(0.5 - _REACH, 0.5 + _REACH, shape)
        if (value := _quantile(site["fn"], probability)) is not None:
            return value
    return init_to_median(site, num_samples=41)


def _quantile(prior: dist.Distribution, probability: np.ndarray) -> jax.Array | np.ndarray | None:
    """Return a quantile near the median, if it has a closed form. `icdf` is slow to compile."""
    kind = type(prior)
    if kind in _WRAPPERS:
        return _quantile(prior.base_dist, probability)
    if kind.sample is dist.TransformedDistribution.sample:
        keeps_shape = prior.base_dist.shape() == prior.shape()
        if not keeps_shape or (value := _quantile(prior.base_dist, probability)) is None:
            return None
        for transform in prior.transforms:
            value = transform(value)
        return value
    if kind in (dist.Normal, dist.StudentT, dist.Cauchy):  # They are alike around the median.
        return prior.loc + prior.scale * ndtri(probability)
    if kind is dist.Uniform:
        return prior.low + (prior.high - prior.low) * probability
    if kind is dist.HalfNormal:
        return prior.scale * ndtri((1 + probability) / 2)
    if kind is dist.HalfCauchy:
        return prior.scale * np.tan(np.pi / 2 * probability)
    if kind is dist.Exponential:
        return -np.log1p(-probability) / prior.rate
    if kind is dist.Gamma:
        return _gamma_quantile(prior.concentration, probability) / prior.rate
    return None


def _gamma_quantile(shape: ArrayLike, probability: np.ndarray) -> jax.Array:
    """Take Wilson and Hilferty's cube, or for small shapes the leading term of the lower tail."""
    shape = jnp.asarray(shape, float)
    cube = shape * (1 - 1 / (9 * shape) + ndtri(probability) / (3 * jnp.sqrt(shape))) ** 3
    tail = jnp.exp((np.log(probability) + gammaln(shape + 1)) / shape)
    return jnp.maximum(jnp.maximum(cube, tail), _LEAST_OF_MEAN * shape)
