"""A correlation in time that repeats."""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class TemporalPeriodic(Kernel):
    """A periodic kernel in time, constant in space.

    Times a spatial kernel, it gives each place a cycle of its own. Times a `TemporalExponential`,
    the cycle drifts.

    Parameterization
    ----------------
    ``variance * exp(-2 * cycle_decay * sin(pi * lag / period)**2)``. The `period` is a fixed number
    of days, or of the time column's units. A larger ``cycle_decay`` allows more detail in a cycle.
    """

    period: float = eqx.field(static=True)
    variance: Parameter = None
    cycle_decay: Parameter = None

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        phase = jnp.sin(jnp.pi * lag / self.period)
        return self.variance * jnp.exp(-2 * self.cycle_decay * phase**2)

    def __check_init__(self) -> None:
        if not (isinstance(self.period, numbers.Real) and 0 < self.period < math.inf):
            raise ValueError(f"A period must be a positive number, not {self.period!r}.")
