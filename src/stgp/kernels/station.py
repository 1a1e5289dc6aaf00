"""A level of its own for each station."""

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class StationEffect(Kernel):
    """An effect shared by all readings at exactly the same coordinates, at any time.

    Parameterization
    ----------------
    ``variance`` at distance zero and 0 elsewhere. Fits report it as ``station_variance``.
    """

    variance: Parameter = None
    name: str = eqx.field(static=True, default="station", kw_only=True)

    @property
    def constant_in_time(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return jnp.where(distance == 0, self.variance, 0.0)
