"""Gneiting's non-separable space-time kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Constant, Kernel, Parameter, keep_concrete
from stgp.kernels.matern import matern_correlation


class Gneiting(Kernel):
    """Equation (5.2) of Datta et al. (2016); with the defaults, their equation (6.1).

    Parameterization
    ----------------
    With ``psi = 1 + time_decay * lag**(2 * time_smoothness)``, the covariance is::

        variance * psi**-(time_tail + interaction)
                 * matern(space_decay * distance / psi**(interaction / 2), smoothness)

    In the paper's symbols, ``space_decay`` is c, ``time_decay`` a, ``interaction`` kappa,
    ``smoothness`` nu, ``time_smoothness`` alpha and ``time_tail`` delta. Pass None for any of
    the last three to have a model estimate it.

    The kernel is positive definite in the plane. Three dimensions, and so chords of a sphere,
    need ``time_tail >= interaction / 2``, which a fixed ``time_tail`` of 0.5 or more ensures.
    """

    variance: Parameter = None
    space_decay: Parameter = None
    time_decay: Parameter = None
    interaction: Parameter = None
    smoothness: Parameter = eqx.field(default=0.5, converter=keep_concrete)
    time_smoothness: Parameter = eqx.field(default=1.0, converter=keep_concrete)
    time_tail: Parameter = eqx.field(default=0.0, converter=keep_concrete)

    @property
    def max_dimension(self) -> float:
        return 3 if isinstance(self.time_tail, Constant) and self.time_tail >= 0.5 else 2

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        if isinstance(self.time_smoothness, Constant) and self.time_smoothness == 1:
            power = lag * lag
        else:
            apart = lag > 0
            power = jnp.where(apart, jnp.where(apart, lag, 1.0) ** (2 * self.time_smoothness), 0.0)
        log_psi = jnp.log(1 + self.time_decay * power)
        stretch = jnp.exp(-self.interaction / 2 * log_psi)
        height = self.variance * jnp.exp(-(self.time_tail + self.interaction) * log_psi)
        return height * matern_correlation(self.space_decay * distance * stretch, self.smoothness)
