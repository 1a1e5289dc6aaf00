"""A correlation in time that repeats."""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class TemporalPeriodic(Kernel):
    r"""A periodic kernel in time, constant in space.

    .. math:: C(h, u) = \sigma^2 \exp\left(-2 \phi_c \sin^2(\pi u / p)\right)

    Multiplied by a spatial kernel, it gives each place a cycle of its own. Multiplied by a
    `TemporalExponential`, it gives a cycle that drifts. A model estimates the parameters left at
    None.

    Parameters
    ----------
    period : float
        The length :math:`p` of a cycle, in days or in the time column's own units. It is positive,
        and never estimated.
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0.
    cycle_decay : float or None, default None
        The decay :math:`\phi_c`, which is at least 0. A larger one allows more detail in a cycle.
        Its default prior is log-normal, with a median of 1 and a standard deviation of 1 on the log
        scale.
    name : str, default ""
        A prefix for the parameters' names.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.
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
