"""The latent form of the DNNGP, in which the field has the sparse density and is sampled."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from stgp._warnings import warn
from stgp.data.encoder import Encoder, Rows
from stgp.data.observation import COUNTS
from stgp.data.transforms import transform_back
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.search import approximate
from stgp.inference.target import make_target
from stgp.kernels import Kernel
from stgp.models.checks import check_coincident
from stgp.models.covariance import Covariance
from stgp.models.dnngp import counts
from stgp.models.dnngp.blocks import build_gibbs
from stgp.models.dnngp.common import PILOT_NEIGHBORS, TrainedDNNGP
from stgp.models.dnngp.latent_program import LatentInputs, latent_program, parameter_program
from stgp.models.dnngp.program import Inputs, program
from stgp.models.expectation import expected_reading
from stgp.models.families import DEGREES
from stgp.models.kernel_model import KernelModel
from stgp.models.keys import Keys
from stgp.models.priors import degrees_prior
from stgp.models.runs import one_draw
from stgp.models.trained import Problem, Tick
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.adaptive import lay_out_adaptive
from stgp.solvers.vecchia.plan import choose_sets, lay_out

_ROUNDS, _STEPS = 4, 6  # Of fitting the parameters to working readings, and those to the counts.


class LatentDNNGP(TrainedDNNGP):
    """The latent form, joined to its readings."""

    thinned = ("field",)

    def __init__(
        self,
        model: KernelModel,
        encoder: Encoder,
        choices: dict[str, Any],
        neighbors: int,
        neighbor_sets: str,
    ) -> None:
        super().__init__(model, encoder, choices, neighbors, neighbor_sets)
        self.family = self.family_of(self.rows)
        if self.family.name in COUNTS:  # Their working readings carry their own variances.
            self.covariance = Covariance(choices["kernel"], 1.0, choices["levels"])
        self.parameters = self.covariance.free_parameters()
        if self.family.name == "student_t" and not isinstance(self.priors.get(DEGREES), float):
            self.parameters.append(DEGREES)
        self.reference, self.cell = self._reference_set()

    def describe(self) -> str:
        size, censored = len(self.reference.times), self.encoder.censored
        text = f"Latent field at {size:,} points ({size - len(np.unique(self.cell)):,} without a "
        text += f"reading); family {self.family.name}"
        text += "" if censored is None else f", {censored.sum():,} readings censored"
        return f"{super().describe()}\n{text}"

    def prepare(self, progress: Progress) -> Problem:
        encoder, family = self.encoder, self.family
        degrees = degrees_prior(self.priors) if family.name == "student_t" else None
        # Eligible sets need no pilot fit, and may be refused.
        adaptive = self._field_plan() if self.neighbor_sets == "adaptive" else None
        if family.name in COUNTS:
            working, scales, laplace = self._start_counts(progress)
        else:
            check_coincident(self.covariance, encoder, self.rows)
            common = self.inputs(encoder.y, encoder.residual_variance)
            target, laplace = self.fit_mode(
                lambda *choice: common._replace(plan=self._working_plan(*choice)), progress
            )
            working, scales = target.arguments[0], np.ones(len(encoder.y))
        plan = self._field_plan() if adaptive is None else adaptive
        if family.name == "gaussian" and np.array_equal(
            self.cell, np.arange(len(self.reference.times))
        ):
            working = working._replace(plan=None)
        inputs = LatentInputs(
            working, plan, self.cell, family, encoder.y, encoder.censored, degrees
        )
        return Problem(build_gibbs(inputs, scales, laplace), laplace, *self.labels())

    def check_kind(self, kind: str) -> None:
        if self.family.name != "student_t" or self.model._transform != "log":
            return
        problem = "The exponential of a Student t has no mean"
        if kind == "mean":
            raise ValueError(
                f"{problem}. Use kind='latent', which is the median reading, or fit with "
                "transform='sqrt' or family='gaussian'."
            )
        if kind == "response":
            warn(
                f"{problem}, so means, sds and the scores that use them are erratic. Use the "
                "median and the intervals, or kind='latent'."
            )

    def draw(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        kind: str,
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        linear, family = self.draw_linear(new, draws, typical, keys, tick), self.family_of(new)
        values = {name: value[:, None] for name, value in self.dispersion(draws).items()}
        if kind != "mean":
            readings = family.readings(keys.noise if kind == "response" else None, linear, values)
            return transform_back(readings, self.model._transform)
        for index, row in enumerate(linear):
            reading = family.distribution(row, one_draw(values, index))
            row[:] = expected_reading(reading, self.model._transform)
        return linear

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        return self.plan(new, draws, typical).plan.draw_all(draws, keys, tick)

    @property
    def given(self) -> Points:
        return self.reference

    def definition(self) -> tuple[Any, Any]:
        family, encoder = self.family, self.encoder
        degrees = degrees_prior(self.priors) if family.name == "student_t" else None
        counted = family.name in COUNTS
        common = (
            self._count_inputs() if counted else self.inputs(encoder.y, encoder.residual_variance)
        )
        inputs = LatentInputs(common, self._field_plan(), self.cell, family, None, None, degrees)
        return latent_program, inputs

    def _count_inputs(self) -> Inputs:
        """The priors are those of a response with variance 1 on the scale of the link."""
        level = counts.overall_level(self.family, self.encoder.y)
        return self.inputs(level + np.array([-1.0, 1.0]), 1.0)

    def _reference_set(self) -> tuple[Points, np.ndarray]:
        """Return the points at which the field is sampled, and each reading's among them.

        Saved draws of the field are in this order, so it must not change.
        """
        coords, times = self.points
        if self.covariance.kernel.constant_in_time:
            times = np.zeros_like(times)
        if not self._choices["grid"]:
            first, cell = distinct_rows(np.column_stack([coords, times]))
            return Points(coords[first], times[first]), cell
        (first, site), (calendar, moment) = (
            distinct_rows(coords),
            np.unique(times, return_inverse=True),
        )
        grid = Points(np.tile(coords[first], (len(calendar), 1)), np.repeat(calendar, len(first)))
        return grid, moment * len(first) + site

    # Chains are spread over the devices, so each plan stays on one.
    def _field_plan(self) -> VecchiaPlan | AdaptivePlan:
        if self.neighbor_sets == "adaptive":
            kernel = self.covariance.field_kernel
            return lay_out_adaptive(self.reference, self.neighbors, kernel, devices=1)
        simple = self.neighbor_sets == "simple"
        sets = choose_sets(self.reference, self.neighbors, self.guide(), simple=simple)
        return lay_out(self.reference, *sets, devices=1)

    def _working_plan(self, neighbors: int, guide: Kernel | None) -> VecchiaPlan:
        sets = self.reading_sets(neighbors, guide)
        return lay_out(self.points, *sets, devices=1, shared=self.family.name == "gaussian")

    def _start_counts(self, progress: Progress) -> tuple[Inputs, np.ndarray, Laplace]:
        """Fit working readings and the parameters to each other, in turns."""
        family, y = self.family, self.encoder.y
        inputs = self._count_inputs()
        prior, position = make_target(parameter_program, inputs)
        (working, scales), root = counts.first_working(family, y), None
        plan = self._working_plan(min(self.neighbors, PILOT_NEIGHBORS), None)
        for _ in range(_ROUNDS):
            values = prior.values(position)
            for _ in range(_STEPS):
                inputs = inputs._replace(y=working, plan=plan, noise_scales=scales)
                working, scales = jax.device_get(counts.improve_working(inputs, values, family, y))
            inputs = inputs._replace(y=working, plan=plan, noise_scales=scales)
            target = make_target(program, inputs)[0]
            laplace = approximate(
                target, position, root, progress, label="Pilot fit", tolerance=0.1
            )
            position, root = laplace
        plan = self._working_plan(self.neighbors, self.note_guide(prior, position))
        return inputs._replace(plan=plan, noise_scales=scales), scales, laplace
