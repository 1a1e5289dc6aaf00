"""The product-sum kernel of De Iaco, Myers and Posa (2001)."""

import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class ProductSum(Kernel):
    """The covariance whose variogram is ``g_s + g_t - kappa * g_s * g_t``.

    Parameterization
    ----------------
    ``g_s = space_nugget + space_variance * (1 - exp(-space_decay * distance))`` at a positive
    distance, and ``g_t`` is the same in time. ``kappa`` is ``interaction`` over the larger of their
    sills, so ``interaction`` from 0 to 1 spans the valid kernels.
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
