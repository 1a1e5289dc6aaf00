"""The latent form of the DNNGP, in which the field has the sparse density and is sampled."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from numpyro.distributions import Distribution

from stgp._warnings import warn
from stgp.data.encoder import Encoder, Rows
from stgp.data.observation import COUNTS
from stgp.data.transforms import POWER, at_power, transform_back
from stgp.engine.conditioning import Kriged, weigh_processes
from stgp.engine.expectation import expected_reading
from stgp.engine.families import DEGREES, Family, Fitted
from stgp.engine.fields.source import Known, Kriging, Source
from stgp.engine.form import ProgramForm
from stgp.engine.gaussian import posterior_of
from stgp.engine.keys import Keys
from stgp.engine.kinds import of_draw, with_known_errors
from stgp.engine.neighbors import PILOT_NEIGHBORS, fixed_plan, guide
from stgp.engine.new_rows import NewRows
from stgp.engine.parts import NOISE, SD, VARIANCE, Part
from stgp.engine.prediction import ProgramPredictor
from stgp.engine.priors import degrees_prior
from stgp.engine.readings import Inputs, processes
from stgp.engine.records import Focus, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Tick, Values, one_draw
from stgp.engine.search import find_posterior
from stgp.engine.settings import Choices, Problem, Settings
from stgp.engine.solving import Plan
from stgp.engine.stored import Common
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.search import Stage, approximate
from stgp.inference.target import make_target
from stgp.kernels import Kernel
from stgp.models.dnngp import counts
from stgp.models.dnngp.blocks import build_gibbs
from stgp.models.dnngp.integrated import integrate
from stgp.models.dnngp.latent_program import (
    LatentInputs,
    Parts,
    field_jitter,
    latent_program,
    parameter_program,
)
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.adaptive import lay_out_adaptive
from stgp.solvers.vecchia.plan import choose_sets, lay_out
from stgp.solvers.vecchia.weighted import Weighted

_ROUNDS, _STEPS = 4, 6  # Fits of the parameters, and updates of the pseudo-observations in each.
_MIN_FILL = 0.5  # The share of a grid of stations and times that has readings, for it to be used.
_FEW_PARAMETERS = 16  # The surrogate density of `integrate` has a term for each pair of them.
_LONG_RECORD = 30  # Times. With fewer, a change of a station's adaptive set is a small jump.


class LatentDNNGP(ProgramForm):
    """The latent form. It takes its parameters and its starting point from the response form."""

    thinned: tuple[str, ...] = ("field",)
    leaving_out = None
    may_pad = may_examine = False

    def __init__(self, encoder: Encoder, settings: Settings, saved: Choices | None = None) -> None:
        self._family = _family_of(encoder, encoder.training_rows())
        if self._family.name in COUNTS:  # The priors suit a variance of 1 on the scale of the link.
            settings = settings._replace(
                scale=(counts.overall_intercept(self._family, encoder.y), 1.0)
            )
        super().__init__(encoder, settings, saved)
        network = self.network
        is_filled = _MIN_FILL <= network.cells / (network.sites * network.times) < 1
        self.choices.setdefault(
            "grid", bool(network.repeated and is_filled and not self.structure.is_weighted)
        )
        self.reference, self.cell = self._reference_set()

    @property
    def family(self) -> Family:
        return self._family

    @property
    def parameters(self) -> list[str]:
        is_fixed = isinstance(self.settings.priors.get(DEGREES), float)
        return super().parameters + [DEGREES] * (self.family.name == "student_t" and not is_fixed)

    def describe(self) -> str:
        size, censored = len(self.reference.times), self.encoder.censored
        text = f"Latent field at {size:,} points ({size - len(np.unique(self.cell)):,} without a "
        text += f"reading); family {self.family.name}"
        text += "" if censored is None else f", {censored.sum():,} readings censored"
        return f"{super().describe()}\n{text}"

    def problem(self, sampler: str, progress: Progress) -> Problem:
        # Eligible sets need no pilot fit, and may be refused.
        adaptive = self._field_plan() if self.settings.neighbor_sets == "adaptive" else None
        if self.family.name in COUNTS:
            pseudo, scales, laplace = self._start_counts(progress)
        else:
            self.check()
            target, laplace, _ = find_posterior(self, sampler, progress)
            pseudo, scales = target.arguments[0], np.ones(len(self.cell))
        if self.family.name == "gaussian" and np.array_equal(
            self.cell, np.arange(len(self.reference.times))
        ):
            pseudo = pseudo._replace(plan=None)
        inputs = self._latent_inputs(pseudo, adaptive or self._field_plan())
        inputs = inputs._replace(y=self.encoder.y, censored=self.encoder.censored)
        gibbs = build_gibbs(inputs, scales, laplace)
        gibbs = integrate(gibbs, laplace) if self._suits_integrating(laplace) else gibbs
        return Problem(gibbs, laplace, self.dimensions())

    def definition(self) -> tuple[Callable[..., None], LatentInputs]:
        return latent_program, self._latent_inputs(self.inputs, self._field_plan())

    def vecchia_plan(self, neighbors: int, typical: Kernel | None) -> Plan:
        """Chains are spread over the devices, so each plan stays on one."""
        shared = self.family.name == "gaussian"
        return fixed_plan(self, neighbors, typical, shared=shared, devices=1)

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        rows = super().check_rows(table, kind)
        problem = "The exponential of a Student t has no mean"
        has_no_mean = self.family.name == "student_t" and self.encoder.transform == "log"
        if has_no_mean and kind == "mean":
            raise ValueError(
                f"{problem}. Use kind='latent', which is the median reading, or fit with "
                "transform='sqrt' or family='gaussian'."
            )
        if has_no_mean and kind == "response":
            warn(
                f"{problem}, so means, sds and the scores that use them are erratic. Use the "
                "median and the intervals, or kind='latent'."
            )
        return rows

    def processes(self, new: NewRows, draws: Draws, typical: Values) -> Kriged:
        if self.structure.is_weighted:
            given, weigh = Partial(_known_sum, self.inputs), Partial(weigh_processes, self.setting)
            rows = self.table._replace(focus=new.focus and Focus(new.focus.name, alone=False))
            source, own = Source(given, weigh, rows), guide(self, typical)
            return Kriged(
                Kriging(source, self.points, new.points, own, False, self.table), new, draws
            )
        row = jax.tree.map(lambda array: array[:1], self.table)
        source = Source(Partial(_known_field, self.setting, row))
        kriging = Kriging(source, self.reference, new.points, guide(self, typical), True)
        return Kriged(kriging, new, draws)

    def predictor(
        self, table: pd.DataFrame, draws: Draws, typical: Values, kind: str
    ) -> "_Drawing":
        return _Drawing(
            self, self.predictor_at(self.new_rows(table, kind), draws, typical, "latent"), kind
        )

    def fitted(self, draws: Draws, typical: Values, key: jax.Array, tick: Tick) -> Fitted:
        return self.with_degrees(super().fitted(draws, typical, key, tick), draws)

    def with_degrees(self, fitted: Fitted, draws: Draws) -> Fitted:
        """Add any degrees of freedom (draws, 1), whether estimated or fixed."""
        if (degrees := {**self.setting.program.fixed_arrays, **draws}.get(DEGREES)) is None:
            return fitted
        degrees = np.broadcast_to(degrees, len(fitted.linear))[:, None]
        return fitted._replace(values={**fitted.values, DEGREES: degrees})

    def parts(self, draws: Draws) -> list[Part]:
        *others, noise = super().parts(draws)
        if self.family.name in COUNTS:
            return others
        variance = noise.quantities[VARIANCE] * self._inflation(draws)
        return [*others, Part(NOISE, {SD: np.sqrt(variance), VARIANCE: variance})]

    def prior_draws(self) -> Draws:
        found, prior = dict(super().prior_draws()), degrees_prior(self.settings.priors)
        if DEGREES in self.parameters and isinstance(prior, Distribution):
            found[DEGREES] = np.asarray(prior.sample(jax.random.key(0), (4000,)))
        return found

    def as_normal(self, values: Values) -> tuple[Inputs | None, bool]:
        """Return the response form, with normal errors in place of counts or Student t errors."""
        inputs, name = self.planned(values), self.family.name
        if name in COUNTS:
            y, scales = counts.first_pseudo(self.family, self.encoder.y)
            inputs = inputs._replace(y=y, noise_scales=scales)
        elif name == "student_t":
            inputs = inputs._replace(noise_scales=np.full(len(self.cell), self._inflation(values)))
        return inputs, name == "gaussian" and self.encoder.censored is None

    def _inflation(self, values: Values) -> np.ndarray:
        """Return the errors' variance over the nugget, with a limit for the heaviest tails."""
        degrees = {**self.setting.program.fixed_arrays, **values}.get(DEGREES, np.inf)
        return 1 / (1 - 2 / np.maximum(degrees, 2.1))

    def _suits_integrating(self, laplace: Laplace) -> bool:
        network, settings = self.network, self.settings
        is_plain = self.family.name == "gaussian" and self.encoder.censored is None
        is_plain &= not self.encoder.additions()
        is_grid = network.repeated and len(self.reference.times) == network.sites * network.times
        repeats, is_small = network.times >= _LONG_RECORD, 0 < len(laplace.root) <= _FEW_PARAMETERS
        is_wanted = settings.neighbor_sets == "adaptive" and self.choices["integrated"]
        return bool(is_wanted and is_plain and is_grid and repeats and is_small)

    def _latent_inputs(self, pseudo: Inputs, plan: VecchiaPlan | AdaptivePlan) -> LatentInputs:
        degrees = degrees_prior(self.settings.priors) if self.family.name == "student_t" else None
        return LatentInputs(pseudo, plan, self.cell, self.family, None, None, degrees)

    def _reference_set(self) -> tuple[Points, np.ndarray]:
        """Return the points at which the field is sampled, and each reading's among them.

        Saved draws of the field are in this order, so it must not change.
        """
        if self.structure.is_weighted:
            return self.points, np.arange(self.network.rows)
        coords, times = self.points.coords, self.points.times * bool(self.structure.changing)
        if not self.choices["grid"]:
            first, cell = distinct_rows(np.column_stack([coords, times]))
            return Points(coords[first], times[first]), cell
        first, site = distinct_rows(coords)
        calendar, moment = np.unique(times, return_inverse=True)
        grid = Points(np.tile(coords[first], (len(calendar), 1)), np.repeat(calendar, len(first)))
        return grid, moment * len(first) + site

    def _field_plan(self) -> VecchiaPlan | AdaptivePlan:
        if self.settings.neighbor_sets == "adaptive":
            self.refuse_adaptive_weights()
            return lay_out_adaptive(self.reference, self.neighbors, self.open_kernel(), devices=1)
        simple = self.settings.neighbor_sets == "simple"
        sets = choose_sets(self.reference, self.neighbors, self.guide(), simple=simple)
        return lay_out(self.reference, *sets, shared=not self.structure.is_weighted, devices=1)

    def _start_counts(self, progress: Progress) -> tuple[Inputs, np.ndarray, Laplace]:
        """Fit the pseudo-observations and the parameters to each other, in turns."""
        family, y, inputs = self.family, self.encoder.y, self.inputs
        prior, position = make_target(parameter_program, inputs)
        (pseudo, scales), root = counts.first_pseudo(family, y), None
        plan = self.vecchia_plan(min(self.neighbors, PILOT_NEIGHBORS), None)
        for _ in range(_ROUNDS):
            values = prior.values(position)
            for _ in range(_STEPS):
                inputs = inputs._replace(y=pseudo, plan=plan, noise_scales=scales)
                pseudo, scales = jax.device_get(counts.improve_pseudo(inputs, values, family, y))
            inputs = inputs._replace(y=pseudo, plan=plan, noise_scales=scales)
            target = posterior_of(inputs)[0]
            position, root = laplace = approximate(
                target, position, root, progress, Stage("Pilot fit", 0.1)
            )
        self.note_guide(prior, position)
        return (
            inputs._replace(plan=self.vecchia_plan(self.neighbors, self.guide())),
            scales,
            laplace,
        )


def _family_of(encoder: Encoder, rows: Rows) -> Family:
    return Family(encoder.observation.family, rows.offset, rows.trials)


def _known_field(setting: Setting, row: Table, values: Values) -> Known:
    return Known(processes(replay(setting, row, values), setting, row)[0][0], 0.0, values["field"])


def _known_sum(inputs: Inputs, values: Values) -> Known:
    kernel = Parts.at(inputs, values).kernel
    assert isinstance(kernel, Weighted)
    return Known(kernel.kernels[0], field_jitter(kernel), values["field"])


class _Drawing(NamedTuple):
    """Turns draws of the linear predictor into those of the family's readings."""

    form: LatentDNNGP
    linear: ProgramPredictor
    kind: str

    def share(self, keys: Keys) -> Common:
        return self.linear.share(keys)

    def draw(self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None) -> np.ndarray:
        linear, values = self.form.with_degrees(
            self.linear.fitted(draws, keys, tick, shared), draws
        )
        encoder, rows = self.form.encoder, self.linear.new.rows
        family, transform = _family_of(encoder, rows), at_power(encoder.transform, draws.get(POWER))
        if self.kind == "latent":
            return transform_back(family.readings(None, linear, values), transform)
        if self.kind != "mean":
            noise = with_known_errors(values["nugget"], rows.errors, linear, transform)
            values = {**values, "nugget": noise}
            return transform_back(family.readings(keys.noise, linear, values), transform)
        for index, row in enumerate(linear):
            reading = family.distribution(row, one_draw(values, index))
            row[:] = expected_reading(reading, of_draw(transform, index))
        return linear
