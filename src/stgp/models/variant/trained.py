"""A user's own model, joined to its readings."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from stgp.data.checks import numbers, refuse_rows, require_columns
from stgp.data.encoder import Encoder, Rows
from stgp.data.transforms import transform_back
from stgp.inference.interface import varying_elements
from stgp.inference.progress import Progress
from stgp.inference.search import approximate
from stgp.inference.target import make_target, on_device
from stgp.kernels import Kernel
from stgp.models.base import Model
from stgp.models.checks import check_copies, check_planar
from stgp.models.coefficients import coefficient_prior
from stgp.models.dnngp.common import PILOT_NEIGHBORS
from stgp.models.expectation import expected_reading
from stgp.models.fields.drawing import FieldDraws
from stgp.models.fields.source import Kriging, Source
from stgp.models.keys import Keys
from stgp.models.leaving_out import Errors, Gaussian, Hidden
from stgp.models.priors import refuse_unknown
from stgp.models.runs import Values, one_draw
from stgp.models.serialization import UnsavedPrior
from stgp.models.trained import Problem, Tick, Trained
from stgp.models.variant.data import Context, Table
from stgp.models.variant.fitting import Inputs, program
from stgp.models.variant.replay import PROCESS, Replay, survey
from stgp.solvers.points import Points, distinct_rows, measure
from stgp.solvers.vecchia.effects import MAX_LEVELS
from stgp.solvers.vecchia.plan import VecchiaPlan, vecchia_plan
from stgp.solvers.vecchia.solver import VecchiaCovariance


class TrainedVariant(Trained):
    """A `Variant` joined to its readings."""

    chunk_sites = 500

    def __init__(
        self,
        model: Model,
        encoder: Encoder,
        choices: dict[str, Any] | None,
        program: Any,
        columns: tuple[str, ...],
        neighbors: int,
        scale: tuple[float, float] | None,
    ) -> None:
        super().__init__(model, encoder)
        check_planar(encoder)
        self.columns, self.neighbors = columns, neighbors
        rows = self.new_rows(encoder.table, noisy=False)
        self.points, keys = Points(rows.coords, rows.times), np.column_stack(rows[:2])
        (sites, site), (points, point) = distinct_rows(rows.coords), distinct_rows(keys)
        self.places = {False: self.points.take(points)}
        self.places[True] = Points(rows.coords[sites], np.zeros(len(sites)))
        y, variance, scales = encoder.y, encoder.residual_variance, measure(self.points)
        if scale is not None:
            y, variance = scale[0] + scale[1] * np.array([-1.0, 1.0]), scale[1] ** 2
        priors = {k: v for k, v in self.priors.items() if not isinstance(v, UnsavedPrior)}
        levels = scales.repeated and len(sites) <= MAX_LEVELS
        context = Context(program, priors, variance, scales, levels)
        self.survey = found = survey(context, _table(rows))
        self.parameters = found.parameters
        self.fields = [name for name in found.fields if name != PROCESS]
        refuse_unknown(self.priors, encoder.design.names, found.names)
        if found.integrated and len(sites) > MAX_LEVELS:
            raise ValueError(
                f"varying= takes at most {MAX_LEVELS:,} sites, not {len(sites):,}. Use data.field."
            )
        if choices is not None and choices != self.choices():
            raise ValueError(
                f"The fit's program had the sites {choices['sites']}, but this one has "
                f"{self.choices()['sites']}. Pass the program that was fitted."
            )
        coefficients = coefficient_prior(encoder, rows.design, y, priors)
        position, places = {True: site, False: point}, self.places[True].coords
        self.inputs = Inputs(
            context, _table(rows), encoder.y, coefficients, places, position, {}, None
        )

    def choices(self) -> dict[str, Any]:
        return {"sites": sorted([*self.parameters, *self.survey.others, *self.fields])}

    def definition(
        self, neighbors: int | None = None, guide: Kernel | None = None
    ) -> tuple[Any, Any]:
        latent = {self.survey.fields[k] for k in self.fields if k not in self.survey.integrated}
        plans = {k: vecchia_plan(*self.places[k], neighbors=self.neighbors) for k in latent}
        plan = None
        if PROCESS in self.survey.fields:
            plan = vecchia_plan(*self.points, neighbors=neighbors or self.neighbors, guide=guide)
        return program, self.inputs._replace(field_plans=plans, plan=plan)

    def prepare(self, progress: Progress) -> Problem:
        outside = ~np.asarray(self.survey.support(self.encoder.y))
        problem = f"lies outside the likelihood's support, {self.survey.support},"
        remedy = "Correct those readings, the transform, or the distribution."
        refuse_rows(self.encoder.table[self.response], outside, problem, remedy)
        pilot = PROCESS in self.survey.fields and np.ptp(self.points.times) > 0
        if PROCESS in self.survey.fields and "nugget" in self.parameters:
            check_copies(self.encoder, self.encoder.training_rows())
        neighbors, root = min(self.neighbors, PILOT_NEIGHBORS) if pilot else None, None
        target, start = make_target(*self.definition(neighbors))
        if pilot:  # Which readings are nearest depends on the kernel: a quick fit estimates it.
            start, root = approximate(
                target, start, None, progress, label="Pilot fit", tolerance=0.5
            )
            values = target.values(start, [*self.parameters, *self.survey.others])
            guide = _kernel(self._given(PROCESS), values)
            target = target.with_arguments(self.definition(guide=guide)[1])
        dims: dict[str, tuple[str, ...]] = {name: (f"{name}_point",) for name in self.fields}
        for name, shape in self.survey.others.items():
            dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
        return Problem(target, approximate(target, start, root, progress), dims, {})

    def report(self, posterior: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        names, draws = super().report(posterior)
        if not self.survey.others:
            return names, draws
        more, values = varying_elements({name: posterior[name] for name in self.survey.others})
        return names + more, np.concatenate([draws, values], axis=-1)

    def covariance_parameters(self) -> list[str]:
        """The program's own sites could be anywhere in it."""
        return self.survey.of_kernels

    def check_rows(self, table: pd.DataFrame, *, noisy: bool) -> Rows:
        return self.new_rows(table, noisy=noisy)

    def new_rows(self, table: pd.DataFrame, *, noisy: bool) -> Rows:
        require_columns(table, self.columns)
        columns = {name: numbers(table[name]) for name in self.columns}
        return self.encoder.new_rows(table)._replace(covariates=columns)

    def plan(self, new: Rows, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Rows:
        if new.plan is not None:
            return new
        values, plans, targets = one_draw(draws, 0), {}, Points(new.coords, new.times)
        values |= {name: np.array(value) for name, value in typical.items()}
        for name, constant in self.survey.fields.items():
            known = self.points if name == PROCESS else self.places[constant]
            given, exact = self._given(name), name != PROCESS
            guide = _kernel(given, values)
            plans[name] = FieldDraws(Kriging(Source(given), known, targets, guide, exact), draws)
        return new._replace(plan=plans)

    def draw(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        kind: str,
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        transform = self.model._transform
        if kind == "mean":
            return self._run(new, draws, typical, keys, tick, transform=transform)
        values = self._run(new, draws, typical, keys, tick, noisy=kind == "response")
        return transform_back(values, transform)

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        return self._run(new, draws, typical, keys, tick)

    def _run(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
        *,
        noisy: bool = False,
        transform: str | None = None,
    ) -> np.ndarray:
        """Draw the fields, and then readings, or else their means after undoing `transform`."""
        plans, count = self.plan(new, draws, typical).plan, len(draws["coefficients"])
        fields = {}
        for number, (name, plan) in enumerate(plans.items()):
            key = keys.lasting if self.survey.fields[name] else keys.field
            fields[name] = plan.draw(draws, jax.random.fold_in(key, number))
        result, shared = np.empty((count, len(new.times))), on_device((_table(new), keys.noise))
        context, (table, key) = self.inputs.context, shared
        for index in range(count):
            own = one_draw(draws, index), one_draw(fields, index), np.array(index)
            result[index] = _readings(context, table, key if noisy else None, *own, transform)
            tick(1)
        return result

    def simulate(
        self, count: int, key: jax.Array, given: Mapping[str, np.ndarray], tick: Any
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        given = {name: array for name, array in given.items() if name not in self.fields}
        return super().simulate(count, key, given, tick)

    def dispersion(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if PROCESS not in self.survey.fields:
            raise ValueError(
                "Criteria and leave-one-out need a program that ends with observe_process. "
                "Compare this one with stgp.evaluation.cross_validate."
            )
        given, count = self._given(PROCESS), len(draws["coefficients"])
        return {"nugget": np.array([_nugget(given, one_draw(draws, i)) for i in range(count)])}

    def gaussian(self, typical: Values) -> Gaussian | None:
        if PROCESS not in self.survey.fields:
            return None
        sites = self.parameters if self.survey.only_kernels else list(typical)
        return Gaussian(_errors, (self._given(PROCESS), self._readings_plan(typical)), sites)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        if not self.survey.only_kernels:
            return None
        inputs = self.inputs._replace(plan=self._readings_plan(typical), hidden=dropped)
        kept = dict.fromkeys(self.fields, pd.unique(inputs.position[True][~dropped]))
        return Hidden(program, inputs, self.parameters, kept)

    def subset(self, keep: np.ndarray) -> Trained | None:
        """Rows that are too few for stations' levels give the program other sites."""
        rest = self.model._train(self.encoder.subset(keep))
        return rest if rest.choices() == self.choices() else None

    def _readings_plan(self, typical: Values) -> VecchiaPlan:
        values = {name: np.asarray(value) for name, value in typical.items()}
        guide = _kernel(self._given(PROCESS), values)
        return vecchia_plan(*self.points, neighbors=self.neighbors, guide=guide)

    def to_storage(self) -> tuple[dict[str, Any], pd.DataFrame]:
        name = getattr(self.inputs.context.program, "__name__", "program")
        return self._stored({**self.model._arguments(), "program": name})

    def _given(self, name: str) -> Any:
        fields = {k: self.inputs.position[self.survey.fields[k]] for k in self.fields}
        known = self.inputs.context, self.inputs.table, self.inputs.y, fields
        return Partial(_given, *on_device(known), name)


def _table(rows: Rows) -> Table:
    return Table(rows.design, rows.coords, rows.times, rows.covariates)


def _given(context: Context, table: Table, y: Any, positions: Any, name: str, values: Any) -> Any:
    """Return a field's kernel, its nugget, and what is known of it."""
    fields = {k: values[k][position] for k, position in positions.items() if k in values}
    replay = Replay(context, table, values, fields)
    if name == PROCESS:
        return replay.kernels[name], replay.nugget, y - replay.mean
    return replay.kernels[name], 0.0, values[name]


def _errors(data: tuple[Partial, VecchiaPlan], values: Values) -> Errors:
    given, plan = data
    kernel, nugget, residuals = given(values)
    return VecchiaCovariance(kernel, nugget, plan), residuals


_kernel = eqx.filter_jit(lambda given, values: given(values)[0])
_nugget = eqx.filter_jit(lambda given, values: jnp.asarray(given(values)[1]))


@eqx.filter_jit
def _readings(
    context: Context,
    table: Table,
    key: jax.Array | None,
    values: dict[str, np.ndarray],
    fields: dict[str, np.ndarray],
    index: np.ndarray,
    transform: str | None,
) -> jax.Array:
    distribution = Replay(context, table, values, fields).distribution
    if key is None:
        return expected_reading(distribution, transform)
    return distribution.sample(jax.random.fold_in(key, index))
