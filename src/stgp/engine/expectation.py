"""The mean of a reading in the data's units, given its distribution on the transformed scale."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm

from stgp.data.transforms import FIXED_TRANSFORMS, BoxCox, ByRow, Transform

_NODES, _STEP = np.linspace(-12, 12, 481, retstep=True)  # Their sinh reaches 80,000 sds.
_HERMITE = np.polynomial.hermite_e.hermegauss(40)
_PILOT_DRAWS = 32
_TOLERANCE = 0.02


@eqx.filter_jit
def expected_reading(distribution: dist.Distribution, transform: Transform) -> jax.Array:
    """Return the mean of each row's draws, transformed back. It is not finite if there is none."""
    shape, base = distribution.batch_shape, distribution
    while isinstance(base, dist.ExpandedDistribution):
        base = base.base_dist
    if type(base) is dist.Normal:
        return jnp.broadcast_to(_of_normal(base, transform), shape)
    if isinstance(transform, ByRow):
        raise ValueError("With several pollutants, only normal readings have kind='mean'.")
    if type(base) is dist.StudentT and not isinstance(transform, BoxCox):
        return jnp.broadcast_to(_of_student(base, transform), shape)
    if transform is None and not isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):
        with contextlib.suppress(NotImplementedError):
            return distribution.mean
    return jnp.broadcast_to(_integrate(base, transform), shape)


def partial_mean(degrees: jax.Array, bound: jax.Array) -> jax.Array:
    """Return the integral of t times the Student t density, from `bound` upwards."""
    density = jnp.exp(dist.StudentT(degrees, validate_args=False).log_prob(bound))
    return (degrees + bound**2) / (degrees - 1) * density


def _of_normal(normal: dist.Normal, transform: Transform) -> jax.Array:
    mean, sd = jnp.asarray(normal.loc), normal.scale
    if isinstance(transform, ByRow):
        mean, sd = transform.center + transform.scale * mean, transform.scale * sd
        plain = dist.Normal(mean, sd, validate_args=False)
        return jnp.choose(
            transform.kind, [_of_normal(plain, f) for f in FIXED_TRANSFORMS], mode="clip"
        )
    if isinstance(transform, BoxCox):
        values = mean[..., None] + jnp.asarray(sd)[..., None] * _HERMITE[0]
        return _box_cox_back(values, transform) @ (_HERMITE[1] / _HERMITE[1].sum())
    if transform != "sqrt":
        return jnp.exp(mean + sd**2 / 2) if transform else mean
    z = mean / jnp.maximum(sd, 1e-100)  # A negative square root reads as 0.
    return jnp.maximum((mean**2 + sd**2) * norm.cdf(z) + mean * sd * norm.pdf(z), 0.0)


def _box_cox_back(values: jax.Array, transform: BoxCox) -> jax.Array:
    power, shift, center = transform
    logs = jnp.log1p(jnp.maximum(power * values, -1.0)) / power
    return jnp.maximum(center * jnp.exp(logs) - shift, 0.0)


def _of_student(student: dist.StudentT, transform: str | None) -> jax.Array:
    degrees, z = jnp.asarray(student.df, float), jnp.asarray(student.loc / student.scale)
    if transform != "sqrt":
        return jnp.where((degrees > 1) & (transform is None), student.loc, jnp.inf)
    positive = dist.StudentT(degrees, validate_args=False).cdf(z)
    squares = (z**2 + degrees / (degrees - 2)) * positive
    squares += z * partial_mean(degrees, z) * (degrees - 3) / (degrees - 2)
    return jnp.where(degrees > 2, student.scale**2 * jnp.maximum(squares, 0.0), jnp.inf)


def _integrate(distribution: dist.Distribution, transform: Transform) -> jax.Array:
    """Sum over nodes, dense where some draws fall and ever sparser in the tails."""
    pilot, support = distribution.sample(jax.random.key(0), (_PILOT_DRAWS,)), distribution.support
    nodes = _NODES.reshape(-1, *[1] * len(distribution.batch_shape))
    if support.is_discrete:
        values = jnp.round(pilot.mean(axis=0)) + jnp.round(nodes / _STEP)
        arguments, log_width = values.astype(int), jnp.zeros(())
    else:  # On the whole line, the density has no edges.
        to_support = dist.biject_to(support)
        lower, middle, upper = jnp.quantile(to_support.inv(pilot), np.array([0.2, 0.5, 0.8]), 0)
        scale = (upper - lower) / 2
        free = middle + scale * jnp.sinh(nodes)
        values = arguments = to_support(free)
        log_width = jnp.log(_STEP * scale * jnp.cosh(nodes))
        log_width += to_support.log_abs_det_jacobian(free, values)
    log_mass = distribution.log_prob(arguments) + log_width
    used = support(values) & jnp.isfinite(values) & jnp.isfinite(log_mass)
    mass = jnp.where(used, jnp.exp(log_mass), 0.0)
    if isinstance(transform, BoxCox):
        terms = _box_cox_back(values, transform) * mass
    elif transform == "log":
        terms = jnp.exp(values + log_mass)
    else:
        terms = (
            jnp.exp(2 * jnp.log(jnp.maximum(values, 0)) + log_mass) if transform else values * mass
        )
    terms = jnp.where(used, terms, 0.0)
    # Where the last node still counts, the sum diverges. Continuous values can overflow before it.
    end = jnp.argmax(jnp.cumsum(used, axis=0), axis=0, keepdims=True)
    last = terms[-1] if support.is_discrete else jnp.take_along_axis(terms, end, 0)[0]
    settled = jnp.abs(last) <= _TOLERANCE * _STEP * jnp.abs(terms).sum(axis=0)
    settled &= jnp.abs(mass.sum(axis=0) - 1) < _TOLERANCE
    return jnp.where(settled, terms.sum(axis=0) / mass.sum(axis=0), jnp.nan)
