"""Exponential and Matern kernels, in space and in time."""

import functools
import math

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


def _interpolate(
    x: jax.Array, table: jax.Array | np.ndarray, grid: tuple[float, float, int]
) -> jax.Array:
    apart, (low, step, pieces) = x > 0, grid
    position = jnp.clip((jnp.log(jnp.where(apart, x, 1.0)) - low) / step, 0, pieces - 1)
    piece, logs = position.astype(int), jnp.zeros(())
    for row in table:
        logs = logs * (position - piece) + jnp.asarray(row)[piece]
    return jnp.where(apart, jnp.exp(logs), 1.0)


class Exponential(Kernel):
    r"""An exponential kernel in space, constant in time.

    .. math:: C(h, u) = \sigma^2 \exp(-\phi_s h)

    The correlation falls to 0.05 at a distance of about :math:`3 / \phi_s`. A model estimates the
    parameters left at None.

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    space_decay : float or None, default None
        The decay :math:`\phi_s` per unit of distance, which is at least 0.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.

    Examples
    --------
    >>> from stgp.kernels import Exponential
    >>> kernel = Exponential(variance=1.0, space_decay=0.01)
    >>> round(float(kernel(300.0)), 2)
    0.05
    """

    variance: Parameter = None
    space_decay: Parameter = None

    @property
    def constant_in_time(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * jnp.exp(-self.space_decay * distance)


class Matern(Kernel):
    r"""A Matern kernel in space, constant in time.

    .. math::

        C(h, u) = \sigma^2 M_\nu(\phi_s h), \qquad
        M_\nu(x) = \frac{2^{1 - \nu}}{\Gamma(\nu)} x^\nu K_\nu(x)

    Here :math:`K_\nu` is `bessel_k`. Unlike in some other libraries, the distance is not multiplied
    by :math:`\sqrt{2 \nu}`. A model estimates the parameters left at None, so `Matern()` estimates
    its smoothness.

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    space_decay : float or None, default None
        The decay :math:`\phi_s` per unit of distance, which is at least 0.
    smoothness : float or None, default None
        The smoothness :math:`\nu`, which is positive. With 0.5 the kernel is exponential.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.

    Notes
    -----
    A smoothness of 0.5, 1.5 or 2.5, given as a Python number, uses the closed form. Any other
    Python number from 0.25 to 15 uses a table that is good to nine digits.

    To differentiate with respect to the smoothness, pass it as a JAX scalar. That, like an
    estimated smoothness, uses the quadrature of `bessel_k`, which is much slower. For 8,000 values
    or more at once, the quadrature runs at about 950 knots, which are interpolated. The gradient of
    a Vecchia density on scattered points does not gain from that, and stays slow.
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
    r"""An exponential kernel in time, constant in space.

    .. math:: C(h, u) = \sigma^2 \exp(-\phi_t u)

    At evenly spaced times, this is the covariance of a first-order autoregression. A model
    estimates the parameters left at None.

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    time_decay : float or None, default None
        The decay :math:`\phi_t` per unit of time, which is at least 0.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.
    """

    variance: Parameter = None
    time_decay: Parameter = None

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * jnp.exp(-self.time_decay * lag)


class TemporalMatern(Kernel):
    r"""A Matern kernel in time, constant in space.

    .. math:: C(h, u) = \sigma^2 M_\nu(\phi_t u)

    `Matern` defines the correlation :math:`M_\nu`, and says how it is computed. A model estimates
    the parameters left at None.

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    time_decay : float or None, default None
        The decay :math:`\phi_t` per unit of time, which is at least 0.
    smoothness : float or None, default None
        The smoothness :math:`\nu`, which is positive. With 0.5 the kernel is exponential.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.
    """

    variance: Parameter = None
    time_decay: Parameter = None
    smoothness: Parameter = eqx.field(default=None, converter=keep_concrete)

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.variance * matern_correlation(self.time_decay * lag, self.smoothness)
