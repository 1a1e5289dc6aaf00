"""The exact distribution of readings that may each span several days."""

from typing import Any

import numpy as np

from stgp.distributions.network import NetworkNormal, NetworkRegression, broadcast
from stgp.kernels import Kernel
from stgp.solvers.network.banded import BandedPlan, BandedSum, tapered, whole_times
from stgp.solvers.network.kriging import Targets


class Banded(NetworkNormal):
    """``loc + sum(weights * field) + noise``, summed over each reading's rows.

    Time grows linearly with the number of days, and with the square of the number of readings that
    a reading is correlated with.

    Parameters
    ----------
    kernel
        A spatial kernel, times any temporal ones, times a `TemporalTaper`.
    plan
        From `stgp.solvers.banded_plan`.
    weights
        A scalar, or one for each row.
    nugget
        The positive variance of the noise: a scalar, or one for each reading.
    loc
        The mean: a scalar, or one for each reading.
    """

    _matrix: BandedSum

    def __init__(
        self,
        kernel: Kernel,
        plan: BandedPlan,
        *,
        weights: Any = 1.0,
        nugget: Any,
        loc: Any = 0.0,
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

    def _targets(self, coords: Any, times: Any) -> Targets:
        targets = super()._targets(coords, times)
        whole_times(times)
        return targets


class BandedRegression(NetworkRegression):
    """The marginal distribution of ``design @ a + errors``, for `Banded` errors.

    The effects a are standard normal, so scale the columns of `design` (readings, p) to set their
    priors. `posterior` brings them back.
    """
