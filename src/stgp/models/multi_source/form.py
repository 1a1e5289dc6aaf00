"""What the multi-source model adds to its program: checks, outdoor predictions, the exact model."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from stgp.data.checks import require_columns
from stgp.data.encoder import Encoder, Rows
from stgp.data.formula.special import Varying
from stgp.engine.coefficients import all_coefficients
from stgp.engine.conditioning import OnNetwork, ProcessDraws
from stgp.engine.families import Fitted
from stgp.engine.form import ProgramForm
from stgp.engine.keys import Keys
from stgp.engine.kinds import is_noisy
from stgp.engine.leaving_out import LeavingOut
from stgp.engine.new_rows import NewRows
from stgp.engine.records import Table
from stgp.engine.rows import Grouping, whole_days
from stgp.engine.runs import Draws, Tick, Values, one_draw
from stgp.engine.settings import Choices, Labels, Problem, Settings
from stgp.inference.progress import Progress
from stgp.inference.target import Target
from stgp.models.multi_source import exact
from stgp.models.multi_source.columns import Columns
from stgp.models.multi_source.program import AGGREGATE, YEAR
from stgp.models.multi_source.sources import Sources
from stgp.solvers import BandedPlan, banded_plan

_DIMS = {
    "spatial_trend": ("knot",),
    "annual_trend": ("annual_knot",),
    "interaction": ("knot", "annual_knot"),
    "household": ("home",),
}


class MultiSourceForm(ProgramForm):
    """A `MultiSource` joined to its readings."""

    thinned: tuple[str, ...] = ("levels",)

    def __init__(
        self,
        encoder: Encoder,
        settings: Settings,
        saved: Choices | None,
        columns: Columns,
        *,
        is_exact: bool,
        summed: bool,
    ) -> None:
        self.columns, self.is_exact, self.summed = columns, is_exact, summed
        super().__init__(encoder, settings, saved)
        self.kind = columns.kinds(encoder.table)[self.grouping.first]
        self.aggregated = np.flatnonzero(self.kind[self.grouping.reading] == AGGREGATE)
        if is_exact and self.structure.processes > ("time_decay" in self.structure.known):
            tapered = dict(self.setting.program.formulas.tapers)
            terms = (term for term in encoder.design.formula.special if isinstance(term, Varying))
            name = next(term.name for term in terms if term.over in tapered)
            raise ValueError(f"The exact model cannot take {name}. Use linearize=True.")
        if self.is_new:
            columns.warn_of_homes(
                encoder, np.asarray(self.sources.household)[self.grouping.reading]
            )
            if "nugget" in self.parameters:
                columns.check_copies(encoder, self.points.times)
            if summed:
                columns.warn_of_gaps(encoder, self.grouping, self.points.times)

    def group(self) -> Grouping:
        return self.columns.group(self.encoder, whole_days(self.encoder, self.encoder.table))

    def check(self) -> None:
        """Skip the usual checks of the readings: `Columns` has made them, source by source."""

    def describe(self) -> str:
        counts, shapes = np.bincount(self.kind, minlength=3), self.structure.effects
        knots = [shapes.get(name, (0,))[0] for name in ("spatial_trend", "annual_trend")]
        return (
            f"Those rows are {counts[0]:,} outdoor, {counts[1]:,} indoor and {counts[2]:,} "
            f"multi-day readings; {knots[0]} knots in space and {knots[1]} in a year\n"
            + super().describe()
        )

    def dimensions(self) -> Labels:
        learned, shapes = self.setting.program.learned, self.structure.effects
        space, year = (shapes.get(name, (0,))[0] for name in ("spatial_trend", "annual_trend"))
        coords = {"knot": np.arange(space), "annual_knot": np.linspace(0, YEAR, year + 1)[:-1]}
        coords["home"] = np.array(self.labels.get("household", []), str)
        constants = (
            xr.Dataset({"knot_place": (("knot", "axis"), learned["knots"])}) if space else None
        )
        usual, own = super().dimensions(), {k: dims for k, dims in _DIMS.items() if k in shapes}
        return Labels({**usual.dims, **own}, {**usual.coords, **coords}, constants)

    def problem(self, sampler: str, progress: Progress) -> Problem:
        problem = super().problem(sampler, progress)
        if not self.is_exact:
            return problem
        assert isinstance(problem.target, Target)
        assert problem.laplace is not None
        gibbs = exact.build_gibbs(self.exact_data(), problem.target.layout, problem.laplace)
        return problem._replace(target=gibbs)

    @property
    def sources(self) -> Sources:
        reading, first, _ = self.grouping
        y = self.encoder.y[first] - self.summed * np.log(np.bincount(reading))
        household = self.table.codes.get("household", np.full(len(reading), -1))[first]
        point = np.zeros(len(reading)) if self.table.point is None else self.table.point
        return Sources(y, self.kind, household, reading, point)

    def exact_data(self) -> exact.Data:
        outdoor, plan = self._by_row
        return exact.Data(self.planned(), outdoor, plan, self.sources, self.aggregated)

    @functools.cached_property
    def _by_row(self) -> tuple[Table, BandedPlan | None]:
        """The training rows as if all were outdoor readings, and the field's plan for those."""
        reach = self.structure.reach
        plan = banded_plan(*self.points, reach) if self.structure.processes else None
        return self.new_rows(self.encoder.table, "latent").table, plan

    def simulate(
        self, count: int, key: jax.Array, given: Draws, tick: Tick
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The program gives the parameters and the trends, and the readings follow (5)."""
        sites, data = super().simulate(count, key, given, tick)[0], self.exact_data()
        names, priors = self.encoder.design.names, self.settings.priors
        draws = sites | {"coefficients": all_coefficients(names, priors, sites["coefficients"])}
        keys = jax.random.split(jax.random.fold_in(key, count), count)
        y = [exact.simulate_readings(data, one_draw(draws, i), keys[i]) for i in range(count)]
        return sites, np.array(y) + self._log_days

    @property
    def _log_days(self) -> np.ndarray:
        """What turns the logarithms of means back into those of the readings."""
        return self.encoder.y[self.grouping.first] - self.sources.y

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        require_columns(table, [])
        outdoor = table.assign(**{self.columns.source: "outdoor"})
        rows = self._with_terms(outdoor, self._read_for(outdoor, kind))
        if is_noisy(kind, "log"):
            self.columns.warn_of_other_readings(table, self.encoder.response)
        return rows

    def new_rows(self, table: pd.DataFrame, kind: str) -> NewRows:
        return super().new_rows(table.assign(**{self.columns.source: "outdoor"}), kind)

    def processes(self, new: NewRows, draws: Draws, typical: Values) -> ProcessDraws | None:
        if "levels" not in draws or (data := self.exact_data()).rows is None:
            return super().processes(new, draws, typical)
        return OnNetwork(self, Partial(exact.given_eta, data), data.rows.network, new)

    @functools.cached_property
    def leaving_out(self) -> LeavingOut | None:
        return None if self.is_exact else LeavingOut(self)

    def fitted(self, draws: Draws, typical: Values, key: jax.Array, tick: Tick) -> Fitted:
        if not self.is_exact:
            return super().fitted(draws, typical, key, tick)

        def describe(sources: Sources, values: Values, eta: jax.Array) -> tuple[jax.Array, ...]:
            return sources.intercepts(values) + sources.exact(values, eta), sources.noise(values)

        means, noise = self.at_readings(describe, draws, key, tick)
        return Fitted(means + self._log_days, {"nugget": noise})

    def at_readings(
        self,
        function: Callable[[Sources, Values, jax.Array], tuple[jax.Array, ...]],
        draws: Draws,
        key: jax.Array,
        tick: Tick,
    ) -> tuple[np.ndarray, ...]:
        """Apply ``function(sources, values, eta)`` to draws of eta in the training rows."""
        predictor = self.predictor_at(
            self.new_rows(self.encoder.table, "latent"), draws, {}, "latent"
        )
        eta = predictor.fitted(draws, Keys.split(key), tick).linear
        values = {k: np.full(len(eta), v) for k, v in self.setting.program.fixed.items()}
        values |= {name: array for name, array in draws.items() if name != "levels"}
        batched = eqx.filter_jit(jax.vmap(function, (None, 0, 0)))
        return jax.device_get(batched(self.sources, values, jax.device_put(eta)))
