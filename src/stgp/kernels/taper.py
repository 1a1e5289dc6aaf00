"""A correlation in time with compact support, which makes a covariance matrix banded."""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp

from stgp.kernels.base import Kernel


class TemporalTaper(Kernel):
    r"""The spherical correlation in time, which is exactly 0 beyond a given lag.

    .. math:: C(h, u) = (1 - x)^2 (1 + x / 2), \qquad x = \min(u / r, 1)

    It is constant in space and has no variance of its own, so multiply another kernel by it. The
    covariance matrix is then banded, as `stgp.distributions.Banded` needs it to be.

    Parameters
    ----------
    reach : float
        The lag :math:`r` from which the correlation is 0, in days or in the time column's own
        units. It is never estimated.
    name : str, default ""
        It has no effect, since the taper has no parameter to estimate.

    Raises
    ------
    ValueError
        If `reach` is not a positive, finite number.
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
