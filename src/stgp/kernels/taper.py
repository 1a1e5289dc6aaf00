"""A correlation in time that ends, which makes a covariance matrix banded."""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel


class TemporalTaper(Kernel):
    """The spherical correlation in time, constant in space. Multiply a kernel by it.

    Parameterization
    ----------------
    ``(1 - x)**2 * (1 + x / 2)`` with ``x = lag / reach``, and 0 from ``reach`` on. That is a fixed
    number, and never estimated.
    """

    reach: float = eqx.field(static=True)

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        x = jnp.minimum(lag / self.reach, 1.0)
        return (1 - x) ** 2 * (1 + x / 2)

    def __check_init__(self) -> None:
        if not (isinstance(self.reach, numbers.Real) and 0 < self.reach < math.inf):
            raise ValueError(f"A taper's reach must be a positive number, not {self.reach!r}.")
