"""A field whose covariance is a function of distance times a function of the lag."""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from stgp.kernels import Kernel, Product, TemporalExponential
from stgp.kernels.anisotropic import refuse_directional
from stgp.solvers.dense import JITTER, covariance_root


class Separable(eqx.Module):
    """A spatial covariance and a correlation in time.

    With `time` None the correlation is ``exp(-decay * lag)``. That is Markov, so the methods then
    take time linear in the length of the calendar.
    """

    space: Kernel
    time: Kernel | None
    decay: float | jax.Array | None  # None if there is a kernel in `time`.

    def root(self, sites: jax.Array) -> jax.Array:
        return covariance_root(self.space, sites)

    def correlation(self, calendar: jax.Array) -> jax.Array:
        """Return the correlation matrix in time."""
        lag = jnp.abs(calendar[:, None] - calendar)
        if self.time is not None:
            return self.time(0.0, lag)
        assert self.decay is not None
        return jnp.exp(-self.decay * lag)

    def persistence(self, calendar: jax.Array) -> jax.Array:
        """Return each time's correlation with the one before, and 0 for the first."""
        assert self.decay is not None
        return jnp.append(0.0, jnp.exp(-self.decay * jnp.diff(calendar)))

    def color(self, white: jax.Array, calendar: jax.Array) -> jax.Array:
        """Give standard normal values (times, places) their correlation in time."""
        if self.time is not None:
            matrix = self.correlation(calendar) + JITTER * jnp.eye(len(calendar))
            return jnp.linalg.cholesky(matrix) @ white
        kept = self.persistence(calendar)
        return _recur(kept, jnp.sqrt(1 - kept**2)[:, None] * white)

    def correlate(self, values: jax.Array, calendar: jax.Array) -> jax.Array:
        """Multiply values (times, places) by the correlation matrix in time."""
        if self.time is not None:
            return self.correlation(calendar) @ values
        kept = self.persistence(calendar)
        return _recur(kept, values) + _recur(jnp.roll(kept, -1), values, reverse=True) - values


def _recur(kept: jax.Array, values: jax.Array, reverse: bool = False) -> jax.Array:
    def step(last: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (now[0] * last + now[1],) * 2

    return lax.scan(step, jnp.zeros_like(values[0]), (kept, values), reverse=reverse)[1]


def separate(kernel: Kernel) -> Separable:
    """Sort the factors of a product into those of space and those of time."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected a kernel, not a {type(kernel).__name__}.")
    refuse_directional(kernel, "A separable field")
    factors = _factors(kernel)
    spatial = [factor for factor in factors if factor.constant_in_time]
    temporal = [factor for factor in factors if not factor.constant_in_time]
    if not spatial or not all(factor.constant_in_space for factor in temporal):
        raise ValueError(
            f"{kernel!r} is not separable. Give a spatial kernel, times a temporal one if the "
            "field changes: Exponential(...) * TemporalExponential(...), for example."
        )
    space = functools.reduce(operator.mul, spatial)
    if not temporal:
        return Separable(space, None, 0.0)
    time = functools.reduce(operator.mul, temporal)
    variance = time(0.0)
    space = Product(space, TemporalExponential(variance, 0.0))  # It is only used at lag 0.
    if isinstance(time, TemporalExponential):
        return Separable(space, None, time.time_decay)
    return Separable(space, Product(time, TemporalExponential(1 / variance, 0.0)), None)


def is_separable(kernel: Kernel) -> bool:
    try:
        separate(kernel)
    except ValueError:
        return False
    return True


def _factors(kernel: Kernel) -> list[Kernel]:
    if isinstance(kernel, Product):
        return _factors(kernel.left) + _factors(kernel.right)
    return [kernel]
