"""The kernel of independent station intercepts."""

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel, Parameter


class StationEffect(Kernel):
    r"""Independent station intercepts, each shared by all readings at exactly the same coordinates.

    .. math:: C(h, u) = \begin{cases} \sigma^2 & h = 0 \\ 0 & h > 0 \end{cases}

    Parameters
    ----------
    variance : float or None, default None
        The variance :math:`\sigma^2`, which is at least 0. If it is None, a model estimates it.
    name : str, default "station"
        A prefix for the parameter's name, which by default is `station_variance`.

    Raises
    ------
    ValueError
        If a parameter lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.
    """

    variance: Parameter = None
    name: str = eqx.field(static=True, default="station", kw_only=True)

    @property
    def constant_in_time(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return jnp.where(distance == 0, self.variance, 0.0)
