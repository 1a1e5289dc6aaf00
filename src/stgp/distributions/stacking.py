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

    NumPyro's `scan` builds such a stack without calling the constructor, and asks for its density.
    """

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """Compute the log density.

        Parameters
        ----------
        value : array
            Values whose last axes have the distribution's `event_shape`. With a plan, they are in
            the order in which the readings were given to it.
        intermediates : object, default None
            It is ignored, and is here because NumPyro may pass it.

        Returns
        -------
        jax.Array
            One log density for each entry along any leading axes of `value`.

        Raises
        ------
        ValueError
            If the distribution has a plan, and the number of values is not the plan's.
        RuntimeError
            If JAX's float64 mode has been turned off.
        """
        require_float64()
        if not self._is_stacked():
            return self._log_prob(value)
        return lax.map(lambda step: step[0].log_prob(step[1]), (self, jnp.asarray(value)))

    @abc.abstractmethod
    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw values from the distribution.

        Parameters
        ----------
        key : jax.Array
            A random key, such as `jax.random.key(0)`.
        sample_shape : tuple of int, default ()
            The shape of the independent draws. By default there is one.

        Returns
        -------
        jax.Array
            The draws, with `sample_shape` in front of the shape of one draw.
        """

    @abc.abstractmethod
    def _is_stacked(self) -> bool: ...

    @abc.abstractmethod
    def _log_prob(self, value: ArrayLike) -> jax.Array:
        """Return one copy's log density at values (..., *event_shape)."""
