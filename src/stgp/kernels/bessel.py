r"""The modified Bessel function of the second kind, differentiable in argument and order.

It is the trapezoidal rule applied to (DLMF 10.32.9)

.. math:: K_\nu(x) = \int_0^\infty \exp(-x \cosh t) \cosh(\nu t) \, dt.

The integrand is even, analytic and dies off doubly exponentially, so the rule converges
geometrically. Both derivatives are moments of the same integrand, and share its nodes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from stgp._runtime import require_float64

_NODES = 144
_DEPTH = 36.0  # The integrand is cut off where it is exp(-_DEPTH) of its peak.


def bessel_k(order: ArrayLike, x: ArrayLike) -> jax.Array:
    r"""Evaluate :math:`K_\nu(x)`, the modified Bessel function of the second kind.

    It uses a quadrature with 144 points, and JAX can differentiate it with respect to both
    arguments. The relative error is below 1e-10 for orders up to 50, and `x` from 1e-10 to 600.

    Parameters
    ----------
    order : float or array_like
        The order :math:`\nu`, which may be any real number.
    x : float or array_like
        Positive values, which broadcast with `order`.

    Returns
    -------
    jax.Array
        The function's values. At 0 it is infinite.

    Examples
    --------
    >>> from stgp.kernels import bessel_k
    >>> round(float(bessel_k(0.5, 1.0)), 6)
    0.461069
    """
    require_float64()
    order, x = jnp.broadcast_arrays(jnp.asarray(order, float), jnp.asarray(x, float))
    return jnp.where(x == 0, jnp.inf, jnp.exp(log_bessel_k(jnp.abs(order), x)))


@jax.custom_jvp
def log_bessel_k(order: jax.Array, x: jax.Array) -> jax.Array:
    """Evaluate :math:`\\log K_\\nu(x)` for ``order >= 0`` and ``x > 0``, without overflow."""
    return _integrate(order, x)[0]


@log_bessel_k.defjvp
def _log_bessel_k_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    value, by_order, by_x = _integrate(*primals)
    return value, by_order * tangents[0] + by_x * tangents[1]


@jax.jit
def _integrate(order: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return log K and its derivatives with respect to the order and to x."""
    peak = jnp.arcsinh(order / x)
    log_height = order * peak - jnp.hypot(order, x)
    lower = jnp.maximum(0.0, peak - 1 - _DEPTH / jnp.maximum(order, 1e-3))
    upper = peak + 1
    for _ in range(4):  # Fixed-point iteration for the cut-off above the peak.
        upper = jnp.arccosh((_DEPTH + order * upper - log_height) / x)
    step = (upper - lower) / _NODES

    def add_node(node: jax.Array, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        t = lower + (node + 0.5) * step
        growth, mirror = jnp.exp(t), jnp.exp(-2 * order * t)
        cosh = (growth + 1 / growth) / 2
        term = jnp.exp(order * t - x * cosh - log_height)
        even, odd = term * (1 + mirror), term * (1 - mirror)
        return sums[0] + even, sums[1] + odd * t, sums[2] - even * cosh

    total, by_order, by_x = lax.fori_loop(0, _NODES, add_node, (jnp.zeros_like(peak),) * 3)
    return jnp.log(total * step / 2) + log_height, by_order / total, by_x / total
