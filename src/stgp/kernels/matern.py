"""Exponential and Matern kernels, in space and in time."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import kve

from stgp.kernels.base import Constant, Kernel, Parameter, keep_concrete
from stgp.kernels.bessel import log_bessel_k

_TABULATED = 0.25, 15.0  # The fixed smoothnesses that are read from a table.
# Tables run over log(x), to where the correlation underflows: their start, step and pieces.
_FINE, _COARSE = (-40.0, 1 / 256, 11_960), (-23.0, 1 / 32, 950)
_MANY = 8000  # With this many values, a table is worth building for each estimated smoothness.


def matern_correlation(x: jax.Array, smoothness: Parameter) -> jax.Array:
    r"""Evaluate :math:`2^{1-\nu} x^\nu K_\nu(x) / \Gamma(\nu)`, which is 1 at ``x = 0``."""
    if isinstance(smoothness, Constant):
        if smoothness == 0.5:
            return jnp.exp(-x)
        if smoothness == 1.5:
            return (1 + x) * jnp.exp(-x)
        if smoothness == 2.5:
            return (1 + x + x * x / 3) * jnp.exp(-x)
        if _TABULATED[0] <= smoothness <= _TABULATED[1]:
            return _interpolate(x, _table(float(smoothness)), _FINE)
    order = jnp.asarray(smoothness, float)
    if order.ndim == 0 and jnp.size(x) >= _MANY:
        return _interpolate(x, _traced_table(order), _COARSE)
    apart = x > 0
    x = jnp.where(apart, x, 1.0)  # Keeps the branch that is not taken out of the gradient.
    return jnp.where(apart, jnp.exp(_log_correlation(x, order, order)), 1.0)


def _log_correlation(x: jax.Array, order: jax.Array, bessel_order: jax.Array) -> jax.Array:
    log_scale = (1 - order) * math.log(2) - gammaln(order)
    return log_scale + order * jnp.log(x) + log_bessel_k(bessel_order, x)


def _knots(grid: tuple[float, float, int]) -> np.ndarray:
    return np.exp(grid[0] + grid[1] * np.arange(grid[2] + 1))


def _traced_table(order: jax.Array) -> jax.Array:
    """Like `_table`, but differentiable, and good to about 3e-9 times x."""
    x = jnp.asarray(_knots(_COARSE))
    logs, lower = (_log_correlation(x, order, k) for k in (order, jnp.abs(order - 1)))
    slopes, rise = -_COARSE[1] * x * jnp.exp(lower - logs), jnp.diff(logs)
    start, end = slopes[:-1], slopes[1:]
    return jnp.stack([start + end - 2 * rise, 3 * rise - 2 * start - end, start, logs[:-1]])


@functools.lru_cache(16)
def _table(order: float) -> np.ndarray:
    """Return cubic pieces (4, pieces) of the log correlation, good to about 1e-12 times x."""
    x = _knots(_FINE)
    logs = np.log(2 * (x / 2) ** order * kve(order, x) / math.gamma(order)) - x
    slopes = -_FINE[1] * x * kve(order - 1, x) / kve(order, x)
    start, end, rise = slopes[:-1], slopes[1:], np.diff(logs)
    cubic = start + end - 2 * rise
    return np.stack([cubic, rise - start - cubic, start, logs[:-1]])


def _interpolate(x: jax.Array, table: Any, grid: tuple[float, float, int]) -> jax.Array:
    apart, (low, step, pieces) = x > 0, grid
    position = jnp.clip((jnp.log(jnp.where(apart, x, 1.0)) - low) / step, 0, pieces - 1)
    piece, logs = position.astype(int), jnp.zeros(())
    for row in table:
        logs = logs * (position - piece) + jnp.asarray(row)[piece]
    return jnp.where(apart, jnp.exp(logs), 1.0)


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
    number 0.5, 1.5 or 2.5 uses the closed form, and most others a table. Pass a JAX scalar to
    differentiate in it.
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
