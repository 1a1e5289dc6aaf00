"""Densities of the stacked copies that NumPyro's ``scan`` makes of a distribution."""

import abc

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from stgp._runtime import require_float64


class Stackable(Distribution):
    """A distribution whose arrays may all have gained a leading axis, with an entry for each step.

    ``scan`` asks the stack for its density, and does so without the constructor's knowledge.
    """

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        require_float64()
        if not self._is_stacked():
            return self._log_prob(value)
        return lax.map(lambda step: step[0].log_prob(step[1]), (self, jnp.asarray(value)))

    @abc.abstractmethod
    def _is_stacked(self) -> bool: ...

    @abc.abstractmethod
    def _log_prob(self, value: ArrayLike) -> jax.Array:
        """Return one copy's log density at values (..., *event_shape)."""
