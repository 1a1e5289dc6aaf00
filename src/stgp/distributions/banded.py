"""The exact distribution of readings that may each span several days."""

import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from stgp.distributions.network import NetworkNormal, NetworkRegression, broadcast
from stgp.kernels import Kernel
from stgp.solvers.network.banded import BandedPlan, BandedSum, tapered, whole_times
from stgp.solvers.network.kriging import Targets


class Banded(NetworkNormal):
    r"""The exact distribution of readings that may each span several days.

    Each of the n readings is a weighted sum, over its rows, of one separable process:

    .. math::

        y_k = \mu_k + \sum_{i \in k} w_i f(s_i, t_i) + \varepsilon_k, \qquad
        \varepsilon_k \sim N(0, \tau_k^2).

    The kernel is tapered in time, so the covariance matrix is banded. The cost is linear in the
    number of days, and grows with the square of the number of readings that one is correlated with.

    Parameters
    ----------
    kernel : Kernel
        A spatial kernel, times any temporal ones, times a `stgp.kernels.TemporalTaper`, with values
        for all their parameters.
    plan : BandedPlan
        The rows, and the readings that they add to, from `stgp.solvers.banded_plan`.
    weights : float or array of shape (rows,), default 1.0
        The weight :math:`w_i` of each row. For a reading that is a mean, it is one over the
        reading's number of rows.
    nugget : float or array of shape (n,)
        The variance :math:`\tau^2` of each reading's noise, which must be positive.
    loc : float or array of shape (n,), default 0.0
        The mean :math:`\mu`.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each reading.

    Raises
    ------
    TypeError
        If `kernel` is not a kernel, or `plan` is not from `stgp.solvers.banded_plan`.
    ValueError
        If the kernel is not separable, is anisotropic, or reaches further than the plan does. Also
        if an array has the wrong shape, or the nugget is not positive.
    """

    _matrix: BandedSum

    def __init__(
        self,
        kernel: Kernel,
        plan: BandedPlan,
        *,
        weights: ArrayLike = 1.0,
        nugget: ArrayLike,
        loc: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(plan, BandedPlan):
            raise TypeError(f"plan must come from banded_plan, not be a {type(plan).__name__}.")
        if isinstance(nugget, int | float | np.ndarray) and not np.all(nugget > 0):
            raise ValueError("nugget must be positive.")
        weights = broadcast("weights", weights, plan.reading.shape)[:, None]
        noise = broadcast("nugget", nugget, plan.position.shape)
        matrix = BandedSum((tapered(kernel, plan),), plan.network, weights, noise, plan)
        super().__init__(matrix, loc, validate_args)

    def _targets(self, coords: npt.ArrayLike, times: npt.ArrayLike) -> Targets:
        targets = super()._targets(coords, times)
        whole_times(times)
        return targets


class BandedRegression(NetworkRegression):
    r"""A regression with `Banded` errors, whose coefficients are integrated out exactly.

    It is the marginal distribution of the n readings

    .. math:: y = X a + e, \qquad a \sim N(0, I).

    `posterior` gives the distribution of :math:`a`, given the readings.

    Parameters
    ----------
    errors : Banded
        The distribution of :math:`e`, with any known part of the mean as its `loc`.
    design : array of shape (n, p)
        The matrix :math:`X`. To give a coefficient a prior standard deviation other than 1,
        multiply its column by that number.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each value, which is that of `errors`.

    Raises
    ------
    ValueError
        If `design` has the wrong shape.
    """
