"""The response form of the DNNGP, in which the field plus the noise has the sparse density."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.stats import rankdata

from stgp.data.encoder import Rows
from stgp.distributions import Vecchia
from stgp.inference.progress import Progress
from stgp.inference.target import trace_program
from stgp.kernels import Kernel
from stgp.models.assessment import Fitted
from stgp.models.checks import check_coincident
from stgp.models.covariance import Covariance
from stgp.models.dnngp.common import TrainedDNNGP
from stgp.models.dnngp.program import Inputs, observe, program
from stgp.models.keys import Keys
from stgp.models.trained import LEAVE_ONE_OUT, Problem, Tick, Trained
from stgp.solvers import AdaptivePlan, BlockPlan, VecchiaPlan, block_plan
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.adaptive import lay_out_adaptive
from stgp.solvers.vecchia.plan import lay_out

_DROWNED = 1e12  # What multiplies the nugget of a reading that is to have no effect.


class ResponseDNNGP(TrainedDNNGP):
    """The response form, joined to its readings."""

    def prepare(self, progress: Progress) -> Problem:
        check_coincident(self.covariance, self.encoder, self.rows)
        adaptive = self._adaptive_plan() if self.neighbor_sets == "adaptive" else None
        common = self.inputs(self.encoder.y, self.encoder.residual_variance)

        def inputs(neighbors: int, guide: Kernel | None) -> Inputs:
            return common._replace(plan=self._fixed_plan(neighbors, guide))

        # Adaptive sets start from the mode under fixed ones, where gradients apply.
        target, laplace = self.fit_mode(inputs, progress)
        if adaptive is not None:
            target = target.with_arguments(common._replace(plan=adaptive))
        return Problem(target, laplace, *self.labels())

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        return self.plan(new, draws, typical).plan.draw_all(draws, keys, tick)

    def definition(self) -> tuple[Any, Any]:
        common = self.inputs(self.encoder.y, self.encoder.residual_variance)
        return program, common._replace(plan=self._fixed_plan(self.neighbors, self.guide()))

    def without(
        self, dropped: np.ndarray, posterior: Mapping[str, np.ndarray], key: jax.Array
    ) -> tuple[Trained, dict[str, np.ndarray]] | None:
        """Draw the coefficients and levels anew, with the dropped readings drowned in noise.

        That changes no shape, so all folds share one set of neighbours and one compiled program.
        """
        common = self.inputs(self.encoder.y, self.encoder.residual_variance)
        if common.coefficients.sampled or self.covariance.nugget == 0:
            return None
        shape = posterior["coefficients"].shape[:2]
        ranks = [rankdata(posterior[name]) - math.prod(shape) / 2 for name in self.parameters]
        central = np.argmin(np.sum(np.square([np.zeros(math.prod(shape)), *ranks]), axis=0))
        names, at = self.covariance.free_parameters(), np.divmod(central, shape[1])
        values = {name: np.asarray(posterior[name][at]) for name in names}
        y = np.where(dropped, self.encoder.y[~dropped].mean(), self.encoder.y)
        plan = lay_out(self.points, *self._own_sets, shared=False, covariates=self.rows.covariates)
        plan = plan._with_noise_scales(np.where(dropped, _DROWNED, 1.0))
        keys = jax.random.split(key, shape)
        effects = jax.device_get(_effects(common._replace(y=y, plan=plan), values, keys))
        trained = self.model._train(self.encoder.subset(~dropped), self._choices)
        if "station_level" in effects:
            kept = pd.unique(common.station[~dropped])
            effects["station_level"] = effects["station_level"][..., kept]
        return trained, {name: effects.get(name, array) for name, array in posterior.items()}

    @functools.cached_property
    def _own_sets(self) -> tuple[np.ndarray, np.ndarray]:
        return self.reading_sets(self.neighbors, self.guide())

    def conditionals(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> tuple[Fitted, str]:
        plan: VecchiaPlan | BlockPlan | AdaptivePlan
        if self.neighbor_sets == "adaptive":
            plan = self._adaptive_plan()
        else:
            plan = self._fixed_plan(self.neighbors, self.guide())
        y, station = self.encoder.y, distinct_rows(self.rows.coords)[1]
        names = self.covariance.free_parameters()
        mean, variance = np.empty((2, len(draws["coefficients"]), len(y)))
        for index, coefficients in enumerate(draws["coefficients"]):
            residuals = y - self.rows.design @ coefficients
            if self.covariance.levels:
                residuals -= draws["station_level"][index, station]
            values = {name: np.asarray(draws[name][index]) for name in names}
            error, variance[index] = _left_out(self.covariance, values, plan, residuals)
            mean[index] = y - error
            tick()
        return Fitted(mean, {"nugget": variance}), LEAVE_ONE_OUT

    def _fixed_plan(self, neighbors: int, guide: Kernel | None) -> VecchiaPlan | BlockPlan:
        if self.neighbor_sets == "blocks":
            return block_plan(self.rows.coords, neighbors=neighbors)
        sets = self.reading_sets(neighbors, guide)
        return lay_out(self.points, *sets, covariates=self.rows.covariates)

    def _adaptive_plan(self) -> AdaptivePlan:
        return lay_out_adaptive(self.points, self.neighbors, self.covariance.field_kernel)


@eqx.filter_jit
def _effects(inputs: Inputs, values: Any, keys: jax.Array) -> dict[str, jax.Array]:
    def draw(key: jax.Array) -> dict[str, jax.Array]:
        trace = trace_program(observe, (inputs, values), key)
        return {name: site["value"] for name, site in trace.items() if name[0] != "_"}

    return jax.vmap(jax.vmap(draw))(keys)


@eqx.filter_jit
def _left_out(
    covariance: Covariance, values: Any, plan: Any, residuals: Any
) -> tuple[jax.Array, jax.Array]:
    """Return each reading's error and variance when it is predicted from all the others."""
    field, _, nugget = covariance.bind(values)
    matrix = Vecchia(field, plan, nugget=nugget)._whitener()
    variance = 1 / matrix.precision_diagonal()
    return variance * matrix.whiten_transposed(matrix.whiten(residuals)), variance
