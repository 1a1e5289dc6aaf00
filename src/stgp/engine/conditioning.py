"""Draw the sum of a solver's processes at new rows, given the readings, in one of three ways."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from threadpoolctl import threadpool_limits

from stgp._runtime import release_memory
from stgp.engine.choice import DENSE, MAX_DENSE_ROWS, arrange, stationary
from stgp.engine.fields.drawing import FieldDraws
from stgp.engine.fields.frames import Anchors
from stgp.engine.fields.source import Known, Kriging, Source, Weighted
from stgp.engine.keys import Keys, derive
from stgp.engine.new_rows import NewRows
from stgp.engine.planning import Planned
from stgp.engine.readings import Inputs, Readings, explain, processes
from stgp.engine.records import SITE, Focus, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Tick, Values, batches, some_draws
from stgp.engine.solving import DensePlan, weights_of
from stgp.engine.terms import is_unit
from stgp.engine.tracing import sites_in
from stgp.inference.target import on_device
from stgp.kernels import Kernel
from stgp.solvers.dense import Dense, DenseTerms, Term
from stgp.solvers.devices import map_over_devices
from stgp.solvers.interface import condition
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.kriging import MAX_DENSE_SITES, Targets
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.points import Points, distinct_rows

# On a large map, up to _REPEATS draws share one posterior draw, and so its factorisations, as long
# as _DISTINCT posterior draws are used.
_REPEATS, _DISTINCT = 5, 100
_MAX_CONSTANT = 1000  # Places at which the time-constant terms are drawn apart from the others.

Given = Callable[[Values], tuple[NetworkCovariance, jax.Array]]
"""A pytree that gives the solver, and what a draw's effects leave of the readings."""


class ProcessDraws(abc.ABC):
    @abc.abstractmethod
    def draw(self, draws: Draws, keys: Keys, tick: Tick, anchors: Anchors | None) -> np.ndarray:
        """Return the weighted sum (draws, rows)."""

    def anchors(self, keys: Keys) -> Anchors | None:
        """Draw what chunks of the rows can share."""
        return None

    def repeats(self, count: int) -> int:
        """Say how many of `count` draws in a row `draw` makes from the first one's values."""
        return 1


def is_exactly_dense(model: Planned) -> bool:
    """Whether predictions use the dense solver too. If it was only the quickest, they need not."""
    is_forced = model.settings.solvers == (DENSE,)
    return model.solver == DENSE and (is_forced or model.grouping.joins_rows)


class Kriged(ProcessDraws):
    """Kriging under any kernels. It is exact for few points, and has the exact mean for many."""

    def __init__(self, kriging: Kriging, new: NewRows, draws: Draws) -> None:
        self._kriging, self._new, self._draws = kriging, new, draws
        self._field: FieldDraws | None = None

    @classmethod
    def of_readings(cls, model: Planned, new: NewRows, guide: Kernel, draws: Draws) -> "Kriged":
        source = Source(Partial(_known_readings, model.inputs))
        if model.structure.is_weighted or (new.focus and model.structure.has_several):
            rows = model.table._replace(focus=new.focus and Focus(new.focus.name, alone=False))
            source = source._replace(weigh=Partial(weigh_processes, model.setting), rows=rows)
        # The new rows' own table is made only to draw. Anchors need to know only that there is one.
        return cls(Kriging(source, model.points, new.points, guide, False, source.rows), new, draws)

    def draw(self, draws: Draws, keys: Keys, tick: Tick, anchors: Anchors | None) -> np.ndarray:
        kriging = self._kriging
        if self._field is None:
            rows = None if kriging.rows is None else self._new.table
            self._field = FieldDraws(kriging._replace(rows=rows), self._draws)
        is_constant = kriging.guide is None or kriging.guide.constant_in_time
        key = derive(keys.constant, 1) if is_constant else keys.field
        return self._field.draw(draws, key, tick, anchors)

    def anchors(self, keys: Keys) -> Anchors | None:
        return FieldDraws(self._kriging, self._draws).anchors(keys.field)


def _known_readings(inputs: Inputs, values: Values) -> Known:
    readings = Readings.at(inputs, values)
    return Known(readings.fields[0][0], readings.noise, readings.residuals(values))


def weigh_processes(setting: Setting, values: Values, table: Table) -> Weighted:
    fields = processes(replay(setting, table, values), setting, table)
    return [kernel for kernel, _ in fields], weights_of(fields, len(table.times))


class OnNetwork(ProcessDraws):
    """Exact draws under separable kernels. Each device works on a posterior draw of its own."""

    def __init__(self, model: Planned, given: Given, plan: NetworkPlan, new: NewRows) -> None:
        self._model, self._given, self._plan, self._new = model, given, plan, new

    @classmethod
    def of_readings(cls, model: Planned, new: NewRows) -> "OnNetwork":
        inputs = model.inputs._replace(plan=model.exact_plan)
        network = getattr(inputs.plan, "network", inputs.plan)
        assert isinstance(network, NetworkPlan)
        return cls(model, Partial(given_readings, inputs), network, new)

    def repeats(self, count: int) -> int:
        """Repeat none if the fit holds fields or groups, whose values in each draw chunks share."""
        is_large = len(self._new.places(SITE)[0].times) > MAX_DENSE_SITES
        if not is_large or self._model.structure.fields or self._model.labels:
            return 1
        return int(np.clip(count // _DISTINCT, 1, _REPEATS))

    def draw(self, draws: Draws, keys: Keys, tick: Tick, anchors: Anchors | None) -> np.ndarray:
        targets, count = Targets(self._plan, self._new.points), len(draws["coefficients"])
        large, repeats = targets.sites.vecchia is not None, self.repeats(count)

        def items(runs: np.ndarray) -> tuple[Draws, np.ndarray]:
            values = {k: np.array(v) for k, v in some_draws(draws, runs * repeats).items()}
            return values, runs[:, None] * repeats + np.arange(repeats)

        result = np.empty((count, len(self._new.points.times)))
        shared = self._given, self._model.setting, self._new.table, targets, keys
        with threadpool_limits(1, "blas"):
            runs = map_over_devices(_draw_run, shared, items, -(-count // repeats))
            for run, drawn in enumerate(runs):
                part = result[run * repeats :][:repeats]
                part[:] = drawn[: len(part)]
                tick(len(part))
                if large and run == 0:
                    release_memory()  # What compiling used.
        return result


def given_readings(inputs: Inputs, values: Values) -> tuple[NetworkCovariance, jax.Array]:
    readings = Readings.at(inputs, values)
    solver = readings.solver()
    assert isinstance(solver, NetworkCovariance)
    return solver, readings.residuals(values)


@eqx.filter_jit
def kriging_mean(inputs: Inputs, table: Table, targets: Targets, values: Values) -> jax.Array:
    """Return the mean of the linear predictor at a network's new rows, given a draw's values."""
    (solver, residuals), setting = given_readings(inputs, values), inputs.setting
    term, weights = replay(setting, table, values).term, weigh_processes(setting, values, table)[1]
    assert term is not None
    fields = condition(solver, targets, residuals[:, None])[..., 0]
    return jnp.sum(fields * weights, axis=1) + explain(term, setting, table, values)


def _draw_run(
    shared: tuple[Given, Setting, Table, Targets, Keys], own: tuple[Values, jax.Array]
) -> jax.Array:
    (given, setting, table, targets, keys), (values, numbers) = shared, own
    (solver, residuals), (kernels, weights) = given(values), weigh_processes(setting, values, table)
    constant = [index for index, kernel in enumerate(kernels) if kernel.constant_in_time]

    def draw(number: jax.Array) -> jax.Array:
        own = keys.fold_in(number)
        constant_keys = {index: jax.random.fold_in(own.constant, index) for index in constant}
        drawn = condition(solver, targets.with_keys(constant_keys), residuals[:, None], own.field)
        return jnp.sum(drawn[..., 0] * weights, axis=1)

    return jax.vmap(draw)(numbers)


class Exact(ProcessDraws):
    """Exact draws under any kernels, by dense algebra. Equal parameters share the work."""

    def __init__(self, model: Planned, new: NewRows) -> None:
        self._model, self._new = model, new

    def draw(self, draws: Draws, keys: Keys, tick: Tick, anchors: Anchors | None) -> np.ndarray:
        model, new, (sites, site) = self._model, self._new, self._new.places(SITE)
        first, point = distinct_rows(np.column_stack(new.points))
        if model.structure.is_weighted:  # Rows at one point may differ in their weights.
            first = point = np.arange(len(point))
        if len(first) > MAX_DENSE_ROWS:
            raise ValueError(
                f"The dense solver takes at most {MAX_DENSE_ROWS:,} new points at once, not "
                f"{len(first):,}. Predict them in parts, or use stgp.DNNGP."
            )
        table = jax.tree.map(lambda array: array[first], new.table)
        places = sites if len(sites.times) <= _MAX_CONSTANT else None
        shared = on_device((model.planned(), table, places, keys))
        result = np.empty((len(draws["coefficients"]), len(point)))
        sites_used = sites_in(model.dependence.solver)
        for numbers, batch in batches(draws, sites_used, model.network.rows, tick):
            drawn = np.asarray(_draw_exactly(shared, batch, np.array(numbers[0])))
            constant = drawn[:, site] if drawn.shape[1] > len(first) else 0.0
            result[numbers] = drawn[:, -len(first) :][:, point] + constant
        return result


@eqx.filter_jit
def _draw_exactly(
    shared: tuple[Inputs, Table, Points | None, Keys], batch: Draws, number: np.ndarray
) -> jax.Array:
    """Draw (batch, targets): time-constant terms at any `places`, then the rest at the rows."""
    inputs, table, places, keys = shared
    setting, plan, keys = inputs.setting, inputs.plan, keys.fold_in(jnp.asarray(number))
    assert isinstance(plan, DensePlan)
    values = {name: array[0] for name, array in batch.items()}
    readings = Readings.at(inputs, values)
    term = replay(setting, table, values).term
    assert term is not None
    known, new = (
        stationary(arrange(own, setting.program.choice).inside, setting.program, x, apart=True)
        for own, x in ((readings.term, inputs.table.covariates), (term, table.covariates))
    )
    noise, reading = jnp.full(len(inputs.y), readings.noise), inputs.table.reading
    weights = weights_of(known, readings.rows)
    solver = Dense([kernel for kernel, _ in known], plan.points, weights, noise, reading)
    constant = [i for i, (k, weight) in enumerate(new) if k.constant_in_time and is_unit(weight)]
    constant = [] if places is None or len(constant) == len(new) else constant
    others = [index for index in range(len(new)) if index not in constant]
    weights = weights_of([new[index] for index in others], len(table.times))
    terms = [Term(others, Points(table.coords, table.times), weights)]  # type: ignore[arg-type]
    if constant and places is not None:
        ones = jnp.ones((len(places.times), len(constant)))
        terms.insert(0, Term(constant, places, ones, keys.constant))

    columns = jax.vmap(lambda own: Readings.at(inputs, own).residuals(own), out_axes=1)(batch)
    return condition(DenseTerms(solver), terms, columns, keys.field)[:, 0].T
