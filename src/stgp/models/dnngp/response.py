"""The response form of the DNNGP, in which the field plus the noise has the sparse density."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stgp.data.encoder import Rows
from stgp.distributions import Vecchia
from stgp.inference.progress import Progress
from stgp.kernels import Kernel
from stgp.models.checks import check_coincident
from stgp.models.covariance import Covariance
from stgp.models.dnngp.common import TrainedDNNGP
from stgp.models.dnngp.program import Inputs, observe, program
from stgp.models.keys import Keys
from stgp.models.leaving_out import DROWNED, Errors, Gaussian, Hidden
from stgp.models.runs import Values
from stgp.models.trained import Problem, Tick
from stgp.solvers import AdaptivePlan, BlockPlan, VecchiaPlan, block_plan
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.adaptive import lay_out_adaptive
from stgp.solvers.vecchia.plan import lay_out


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

    def gaussian(self, typical: Values) -> Gaussian:
        plan: VecchiaPlan | BlockPlan | AdaptivePlan
        if self.neighbor_sets == "adaptive":
            plan = self._adaptive_plan()
        else:
            plan = self._fixed_plan(self.neighbors, self.guide())
        station = distinct_rows(self.rows.coords)[1]
        readings = _Readings(self.encoder.y, self.rows.design, station, plan, self.covariance)
        return Gaussian(_errors, readings, self.covariance.free_parameters())

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        inputs = self.inputs(self.encoder.y, self.encoder.residual_variance)
        if inputs.coefficients.sampled:
            return None
        plan = lay_out(self.points, *self._own_sets, shared=False, covariates=self.rows.covariates)
        inputs = inputs._replace(plan=plan, noise_scales=np.where(dropped, DROWNED, 1.0))
        levels = self.covariance.levels
        kept = {"station_level": pd.unique(inputs.station[~dropped])} if levels else {}
        return Hidden(observe, inputs, self.covariance.free_parameters(), kept)

    @functools.cached_property
    def _own_sets(self) -> tuple[np.ndarray, np.ndarray]:
        return self.reading_sets(self.neighbors, self.guide())

    def _fixed_plan(self, neighbors: int, guide: Kernel | None) -> VecchiaPlan | BlockPlan:
        if self.neighbor_sets == "blocks":
            return block_plan(self.rows.coords, neighbors=neighbors)
        sets = self.reading_sets(neighbors, guide)
        return lay_out(self.points, *sets, covariates=self.rows.covariates)

    def _adaptive_plan(self) -> AdaptivePlan:
        return lay_out_adaptive(self.points, self.neighbors, self.covariance.field_kernel)


class _Readings(NamedTuple):
    y: np.ndarray
    design: np.ndarray
    station: np.ndarray
    plan: VecchiaPlan | BlockPlan | AdaptivePlan
    covariance: Covariance


def _errors(readings: _Readings, values: Values) -> Errors:
    field, _, nugget = readings.covariance.bind(values)
    mean = readings.design @ values["coefficients"]
    if readings.covariance.levels:
        mean += values["station_level"][readings.station]
    return Vecchia(field, readings.plan, nugget=nugget)._solver(), readings.y - mean
