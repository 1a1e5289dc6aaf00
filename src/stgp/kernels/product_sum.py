"""The product-sum kernel of De Iaco, Myers and Posa (2001)."""

import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class ProductSum(Kernel):
    r"""The product-sum kernel, which joins a variogram in space to one in time.

    .. math::

        \gamma(h, u) &= \gamma_s(h) + \gamma_t(u) - \kappa \, \gamma_s(h) \, \gamma_t(u) \\
        \gamma_s(h) &= \tau_s^2 + \sigma_s^2 \left(1 - \exp(-\phi_s h)\right), \quad h > 0 \\
        \gamma_t(u) &= \tau_t^2 + \sigma_t^2 \left(1 - \exp(-\phi_t u)\right), \quad u > 0

    Both marginal variograms are 0 at 0, and the covariance is
    :math:`C(h, u) = \gamma(\infty, \infty) - \gamma(h, u)`. A model estimates the parameters left
    at None.

    Parameters
    ----------
    space_variance : float or None, default None
        The partial sill :math:`\sigma_s^2` in space, which is positive. It has the default prior of
        other kernels' `variance`.
    space_decay : float or None, default None
        The decay :math:`\phi_s` per unit of distance, which is at least 0.
    time_variance : float or None, default None
        The partial sill :math:`\sigma_t^2` in time, which is positive and has the same default
        prior.
    time_decay : float or None, default None
        The decay :math:`\phi_t` per unit of time, which is at least 0.
    interaction : float or None, default None
        The product of :math:`\kappa` and the larger of the two sills, :math:`\tau_s^2 + \sigma_s^2`
        and :math:`\tau_t^2 + \sigma_t^2`. Its range, from 0 to 1, spans the valid kernels.
    space_nugget : float or None, default 0.0
        The jump :math:`\tau_s^2` of the variogram in space at 0, which is at least 0.
    time_nugget : float or None, default 0.0
        The jump :math:`\tau_t^2` of the variogram in time at 0, which is at least 0.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.
    """

    space_variance: Parameter = None
    space_decay: Parameter = None
    time_variance: Parameter = None
    time_decay: Parameter = None
    interaction: Parameter = None
    space_nugget: Parameter = 0.0
    time_nugget: Parameter = 0.0

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        space = self.space_variance * jnp.exp(-self.space_decay * distance)
        space += self.space_nugget * (distance == 0)
        time = self.time_variance * jnp.exp(-self.time_decay * lag) + self.time_nugget * (lag == 0)
        sills = self.space_variance + self.space_nugget, self.time_variance + self.time_nugget
        kappa = self.interaction / jnp.maximum(*sills)
        return kappa * space * time + (1 - kappa * sills[1]) * space + (1 - kappa * sills[0]) * time
