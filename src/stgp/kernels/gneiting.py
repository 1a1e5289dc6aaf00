"""Gneiting's non-separable space-time kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Constant, Kernel, Parameter, keep_concrete
from stgp.kernels.matern import matern_correlation


class Gneiting(Kernel):
    r"""Gneiting's non-separable space-time kernel.

    .. math::

        C(h, u) = \frac{\sigma^2}{\psi(u)^{\delta + \kappa}} \,
        M_\nu\!\left(\frac{\phi_s h}{\psi(u)^{\kappa / 2}}\right), \qquad
        \psi(u) = 1 + \phi_t u^{2 \alpha}

    Here :math:`M_\nu` is the correlation of `Matern`. This is equation (5.2) of Datta et al.
    (2016), who write :math:`c` for :math:`\phi_s` and :math:`a` for :math:`\phi_t`. With the
    defaults it is their equation (6.1). A model estimates the parameters left at None, so
    `Gneiting(smoothness=None, time_smoothness=None, time_tail=None)` estimates the full form.

    The kernel is positive definite in the plane. Three dimensions, and so chords of a sphere, need
    :math:`\delta \ge \kappa / 2`, which a fixed `time_tail` of 0.5 or more ensures.

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    space_decay : float or None, default None
        The decay :math:`\phi_s` per unit of distance, which is at least 0.
    time_decay : float or None, default None
        The decay :math:`\phi_t`, which is at least 0. By default it multiplies the squared lag.
    interaction : float or None, default None
        The interaction :math:`\kappa` of space and time, from 0 to 1. With 0 the kernel is
        separable, and only `time_tail` makes it fall with the lag.
    smoothness : float or None, default 0.5
        The smoothness :math:`\nu` in space, which is positive.
    time_smoothness : float or None, default 1.0
        The smoothness :math:`\alpha` in time, above 0 and at most 1.
    time_tail : float or None, default 0.0
        The further power :math:`\delta`, which is at least 0. A larger one makes the correlation
        fall faster at long lags.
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
