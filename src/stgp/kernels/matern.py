"""Exponential and Matern kernels, in space and in time."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from stgp.kernels.base import Constant, Kernel, Parameter, keep_concrete
from stgp.kernels.bessel import log_bessel_k


def matern_correlation(x: jax.Array, smoothness: Parameter) -> jax.Array:
    r"""Evaluate :math:`2^{1-\nu} x^\nu K_\nu(x) / \Gamma(\nu)`, which is 1 at ``x = 0``."""
    if isinstance(smoothness, Constant):
        if smoothness == 0.5:
            return jnp.exp(-x)
        if smoothness == 1.5:
            return (1 + x) * jnp.exp(-x)
        if smoothness == 2.5:
            return (1 + x + x * x / 3) * jnp.exp(-x)
    order = jnp.asarray(smoothness, float)
    apart = x > 0
    x = jnp.where(apart, x, 1.0)  # Keeps the branch that is not taken out of the gradient.
    log_scale = (1 - order) * math.log(2) - gammaln(order)
    return jnp.where(apart, jnp.exp(log_scale + order * jnp.log(x) + log_bessel_k(order, x)), 1.0)


class Exponential(Kernel):
    """An exponential kernel in space, constant in time.

    Parameterization
    ----------------
    ``variance * exp(-space_decay * distance)``. The correlation is 0.05 at ``3 / space_decay``.
    """

    variance: Parameter = None
    space_decay: Parameter = None

    @property
    def constant_in_time(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * jnp.exp(-self.space_decay * distance)


class Matern(Kernel):
    """A Matern kernel in space, constant in time.

    Parameterization
    ----------------
    ``variance * 2**(1 - v) / gamma(v) * x**v * K_v(x)`` with ``x = space_decay * distance`` and
    ``v = smoothness``; there is no factor ``sqrt(2 v)`` in ``x``. A smoothness given as the Python
    number 0.5, 1.5 or 2.5 uses the closed form. Pass a JAX scalar to differentiate in it.
    """

    variance: Parameter = None
    space_decay: Parameter = None
    smoothness: Parameter = eqx.field(default=None, converter=keep_concrete)

    @property
    def constant_in_time(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * matern_correlation(self.space_decay * distance, self.smoothness)


class TemporalExponential(Kernel):
    """An exponential kernel in time, constant in space.

    Parameterization
    ----------------
    ``variance * exp(-time_decay * lag)``.
    """

    variance: Parameter = None
    time_decay: Parameter = None

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * jnp.exp(-self.time_decay * lag)


class TemporalMatern(Kernel):
    """A Matern kernel in time, constant in space.

    Parameterization
    ----------------
    As `Matern`, with ``x = time_decay * lag``.
    """

    variance: Parameter = None
    time_decay: Parameter = None
    smoothness: Parameter = eqx.field(default=None, converter=keep_concrete)

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * matern_correlation(self.time_decay * lag, self.smoothness)
