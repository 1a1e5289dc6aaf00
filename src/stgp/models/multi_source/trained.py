"""The multi-source model, joined to its readings."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from stgp.data.checks import refuse_rows
from stgp.data.encoder import Encoder
from stgp.data.encoder import Rows as TableRows
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.search import approximate
from stgp.inference.target import Target, make_target
from stgp.kernels import TemporalTaper
from stgp.kernels.base import Constant
from stgp.models.assessment import Fitted
from stgp.models.base import Model
from stgp.models.checks import check_planar
from stgp.models.coefficients import all_coefficients, coefficient_prior
from stgp.models.families import Family
from stgp.models.keys import Keys
from stgp.models.leaving_out import Errors, Gaussian, Hidden
from stgp.models.multi_source import exact, trend
from stgp.models.multi_source.columns import AGGREGATE, INDOOR, OUTDOOR, Columns
from stgp.models.multi_source.prediction import (
    Rows,
    Training,
    draw_all,
    linear_errors,
    simulate_readings,
)
from stgp.models.multi_source.program import Inputs, given_program, levels_program, program
from stgp.models.multi_source.sources import FIELD, INTERCEPTS, NUGGETS, SLOPES, Field, Sources
from stgp.models.priors import Prior, around, positive_prior, refuse_unknown, sampled_priors
from stgp.models.runs import Values, one_draw
from stgp.models.trained import Problem, Tick, Trained
from stgp.solvers import banded_plan
from stgp.solvers.network.kriging import Targets
from stgp.solvers.points import Points, measure

_MAX_DESIGN = 5e7  # Rows times effects.


class Settings(NamedTuple):
    """The model's own arguments, besides its columns."""

    short_range: bool
    interaction: bool
    linearize: bool | str
    summed: bool
    knots: tuple[int, int]
    taper: float
    smoothness: float


class TrainedMultiSource(Trained):
    """A `MultiSource` joined to its readings."""

    thinned = ("levels",)
    blas_threads = 1

    def __init__(
        self, model: Model, encoder: Encoder, columns: Columns, settings: Settings, choices: Any
    ) -> None:
        super().__init__(model, encoder)
        self.settings, coords, days = (
            settings,
            encoder.training_rows().coords,
            self._days(encoder.table),
        )
        self.columns = columns
        check_planar(encoder)
        self.points, self.grouping = Points(coords, days), columns.group(encoder, days)
        reading, first, kind, household, _ = self.grouping
        self.first_rows = first
        self.aggregated = np.flatnonzero(kind[reading] == AGGREGATE)
        self._choices = choices or trend.choose_knots(coords, days, settings.knots)
        self._choices.setdefault("point", np.zeros(len(self.aggregated)))
        knots = self._choices["knots"], self._choices["annual_knots"]
        self.trend = trend.Trend(*knots, settings.interaction)
        sizes = [len(spline.knots) for spline in self.trend.splines.values()]
        width = sum(sizes) + settings.interaction * np.prod(sizes) + household.max()
        if width * len(days) > _MAX_DESIGN:
            raise ValueError(
                f"{len(days):,} rows by about {width:,.0f} spline and household effects would not "
                "fit in memory. Use fewer knots, or a shorter period."
            )
        self.rows = Rows(encoder.design.matrix, self.trend.bases(coords, days), None)
        field = None
        if settings.short_range:
            plans = [banded_plan(coords, days, settings.taper, reading=r) for r in (reading, None)]
            field = Field(Constant(settings.smoothness), TemporalTaper(settings.taper), *plans)
        y = encoder.y[first] - settings.summed * np.log(np.bincount(reading))
        self._sources = Sources(y, kind, household, reading, None, field)

        self.names = [*FIELD * settings.short_range, "nugget"]
        self.names += [name for part in self.trend.parts for name in trend.VARIANCES[part]]
        for index, source in enumerate((INDOOR, AGGREGATE)):
            self.names += [INTERCEPTS[index], SLOPES[index], NUGGETS[source]] * (source in kind)
        self.names += ["household_variance"] * bool(household.max() >= 0)
        self.fixed = {k: v for k in self.names if isinstance(v := self.priors.get(k), float)}
        self.parameters = [name for name in self.names if name not in self.fixed]

    def check(self) -> None:
        refuse_unknown(self.priors, self.encoder.design.names, self.names)
        if "nugget" not in self.fixed:
            self.grouping.check_copies(self.encoder, self.points.times)
        if self.settings.summed:
            self.grouping.check_gaps(self.encoder, self.points.times)

    def choices(self) -> dict[str, Any]:
        return self._choices

    def describe(self) -> str:
        counts = np.bincount(self.grouping.kind, minlength=3)
        knots = [len(getattr(self.trend.splines.get(name), "knots", ())) for name in trend.DIMS]
        return (
            f"{super().describe()}\nThose rows are {counts[0]:,} outdoor, {counts[1]:,} indoor and "
            f"{counts[2]:,} multi-day readings; {knots[0]} knots in space and {knots[1]} in a year"
        )

    @property
    def sources(self) -> Sources:
        point = np.zeros(len(self.grouping.reading))
        point[self.aggregated] = self._choices["point"]
        return self._sources._replace(point=point)

    def inputs(self, seen: np.ndarray) -> Inputs:
        """Give the program the readings that are `seen`. The priors depend on no others."""
        sources, grouping, design = self.sources, self.grouping, self.rows.design
        outdoor = seen & (sources.kind == OUTDOOR)
        rows, y = design[grouping.first[outdoor]], sources.y[outdoor]
        variance = np.var(y - rows @ np.linalg.lstsq(rows, y)[0])
        if len(y) < design.shape[1] + 3 or not variance > 0:
            raise ValueError(f"{len(y)} outdoor readings are too few for this formula. Add some.")
        priors = self._priors(variance)
        modes, columns = self.trend.columns(self.rows.bases)
        indicators = {
            name: 1.0 * (sources.kind == source)[:, None]
            for name, source in zip(INTERCEPTS, (INDOOR, AGGREGATE), strict=True)
            if name in self.names and name not in priors
        }
        if len(grouping.households):
            indicators["household"] = 1.0 * (
                sources.household[:, None] == np.arange(len(grouping.households))
            )
        return Inputs(
            sources=sources,
            seen=1.0 * seen,
            design=design,
            columns=np.hstack([design[:, :0], *columns]),
            modes=modes,
            indicators=indicators,
            scale=np.array([y.mean(), y.std()]),
            coefficients=coefficient_prior(self.encoder, design, y, self.priors),
            priors=sampled_priors(priors),
            fixed={name: np.array(value) for name, value in self.fixed.items()},
            aggregated=self.aggregated,
        )

    def climb(
        self, seen: np.ndarray, start: Laplace | None, progress: Progress, **options: Any
    ) -> tuple[Target, Laplace]:
        """Find the linearised model's mode, given the readings that are `seen`."""
        target, medians = make_target(program, self.inputs(seen))
        position, root = start or (medians, None)
        return target, approximate(target, position, root, progress, **options)

    def expand_about(self, levels: np.ndarray) -> None:
        if self.settings.linearize != "naive":
            self._choices["point"] = levels[self.aggregated]

    def prepare(self, progress: Progress) -> Problem:
        daily, laplace = self.grouping.kind != AGGREGATE, None
        if self.settings.linearize != "naive" and not daily.all():
            options = {"label": "Fitting the daily readings", "tolerance": 0.1}
            target, laplace = self.climb(daily, None, progress, **options)
            self.expand_about(
                levels_at(target, laplace, np.zeros((1, target.arguments[0].whites)))[0][0]
            )
        target, laplace = self.climb(np.ones_like(daily), laplace, progress)
        dims = {name: trend.DIMS[name] for name in self.trend.parts}
        coords: dict[str, Any] = {"home": self.grouping.households}
        dims |= {"household": ("home",)} if len(coords["home"]) else {}
        for name, spline in self.trend.splines.items():
            labels = spline.knots if spline.knots.ndim == 1 else np.arange(len(spline.knots))
            coords[trend.DIMS[name][0]] = labels
        knots, posterior = self._choices["knots"], dataclasses.replace(target, spread=True)
        constants = None if knots is None else xr.Dataset({"knot_place": (("knot", "axis"), knots)})
        sampled = posterior if self.settings.linearize else exact.build_gibbs(target, laplace)
        return Problem(sampled, laplace, dims, coords, constants)

    def definition(self) -> tuple[Any, Any]:
        return program, self.inputs(np.ones(len(self.sources.y), bool))

    def simulate(
        self, count: int, key: jax.Array, given: Mapping[str, np.ndarray], tick: Any
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The program gives the parameters and the trends, and the readings follow (5)."""
        sites = super().simulate(count, key, given, tick)[0]
        draws, names = self._with_fixed(sites), self.encoder.design.names
        draws["coefficients"] = all_coefficients(names, self.priors, sites["coefficients"])
        training = Training(self.sources, self.rows, self.aggregated)
        keys = jax.random.split(jax.random.fold_in(key, count), count)
        y = [simulate_readings(training, one_draw(draws, i), keys[i]) for i in range(count)]
        return sites, np.array(y) + self._log_days

    def replicate(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, key: Any, progress: Progress
    ) -> np.ndarray:
        field_key, noise_key = jax.random.split(key)
        with progress.bar("Predicting", total=len(chosen)) as bar:
            fitted = self.fitted(*self.select(posterior, chosen), field_key, bar.update)
        return np.exp(self.observations()[0].readings(noise_key, *fitted) + self._log_days)

    @property
    def _log_days(self) -> np.ndarray:
        """What turns the logarithms of means back into those of the readings."""
        return self.encoder.y[self.first_rows] - self._sources.y

    def covariance_parameters(self) -> list[str]:
        return [name for name in self.parameters if name not in (*INTERCEPTS, *SLOPES)]

    def readings_of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grouping.reading, self.grouping.kind[self.grouping.reading] == OUTDOOR

    def gaussian(self, typical: Values) -> Gaussian | None:
        if not self.settings.linearize:
            return None
        data = Training(self.sources, self.rows, self.aggregated), self.fixed
        return Gaussian(_errors, data, [name for name in self.parameters if name not in INTERCEPTS])

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        if not self.settings.linearize or set(SLOPES) & set(self.parameters):
            return None  # Slopes belong to the mean, which must not have seen the dropped rows.
        inputs, homes = self.inputs(~dropped[self.first_rows]), pd.Index(self.grouping.households)
        if inputs.coefficients.sampled or inputs.priors.keys() & set(INTERCEPTS):
            return None
        left = self.columns.group(self.encoder.subset(~dropped), self.points.times[~dropped])
        kept = {"household": homes.get_indexer(pd.Index(left.households))} if len(homes) else {}
        return Hidden(given_program, inputs._replace(priors={}), list(inputs.priors), kept)

    def subset(self, keep: np.ndarray) -> Trained:
        point = np.asarray(self._choices["point"])[keep[self.aggregated]]
        return self.model._train(self.encoder.subset(keep), self._choices | {"point": point})

    def check_rows(self, table: pd.DataFrame, *, noisy: bool) -> TableRows:
        rows = super().check_rows(table, noisy=noisy)
        if noisy:
            self.columns.warn_of_other_readings(table, self.response)
        return rows

    def new_rows(self, table: pd.DataFrame, *, noisy: bool) -> Rows:
        rows, days, field = self.encoder.new_rows(table), self._days(table), self._sources.field
        targets = field and Targets(field.readings.network, Points(rows.coords, days))
        return Rows(rows.design, self.trend.bases(rows.coords, days), targets)

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        with threadpool_limits(self.blas_threads, "blas"):
            training = Training(self.sources, self.rows, self.aggregated)
            return draw_all(training, new, self._with_fixed(draws), keys.field, tick)

    def observations(self) -> tuple[Family, np.ndarray]:
        return Family("gaussian", 0.0, 1.0), self._sources.y

    def fitted(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> Fitted:
        form = Sources.linear if self.settings.linearize else Sources.exact

        def describe(sources: Sources, values: Any, levels: Any) -> Any:
            return sources.intercepts(values) + form(sources, values, levels), sources.noise(values)

        means, noise = self.at_readings(describe, draws, key, tick)
        return Fitted(means, {"nugget": noise})

    def residual_rows(
        self,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        key: jax.Array,
        tick: Tick,
    ) -> tuple[np.ndarray, np.ndarray]:
        means = self.fitted(draws, typical, key, tick).linear.mean(axis=0)
        residual = (self._sources.y - means)[self.grouping.reading]
        return self.encoder.y - residual, residual

    def at_readings(self, function: Callable[..., Any], draws: Any, key: Any, tick: Any) -> Any:
        """Apply ``function(sources, values, levels)`` to draws of the training rows' log levels."""
        new = self.new_rows(self.encoder.table, noisy=False)
        levels = self.draw_linear(new, draws, {}, Keys.split(key), tick)
        values = {k: v for k, v in self._with_fixed(draws).items() if k != "levels"}
        batched = eqx.filter_jit(jax.vmap(function, (None, 0, 0)))
        return jax.device_get(batched(self.sources._replace(field=None), values, levels))

    def _with_fixed(self, draws: Mapping[str, Any]) -> dict[str, Any]:
        return {k: np.full(len(draws["coefficients"]), v) for k, v in self.fixed.items()} | dict(
            draws
        )

    def _days(self, table: pd.DataFrame) -> np.ndarray:
        clock = self.encoder.clock
        assert clock is not None
        days = clock.wall_days(table)
        if not isinstance(clock.origin, pd.Timestamp):
            remedy = "MultiSource counts time in whole days: round it."
            refuse_rows(
                table[clock.column], np.abs(days - days.round()) > 1e-9, "has a fraction", remedy
            )
        return np.floor(days + 1e-9)

    def _priors(self, variance: float) -> dict[str, Prior]:
        """`variance` is what the regression leaves of the outdoor readings."""
        defaults = {name: around(variance / 4) for name in self.names if name not in INTERCEPTS}
        defaults |= {name: around(variance / 40) for name in trend.VARIANCES["interaction"]}
        defaults |= {
            "variance": around(variance / 2),
            "time_decay": around(2 / self.settings.taper),
        }
        defaults["space_decay"] = around(10 / measure(self.points).extent)
        defaults |= dict.fromkeys(SLOPES, dist.Normal(1.0, 0.5))
        priors = {k: v for k, v in (defaults | self.priors).items() if k in self.names}
        for name in priors.keys() - {*SLOPES, *INTERCEPTS}:
            if positive_prior(name, priors[name]) == 0 and name not in (
                "time_decay",
                "household_variance",
            ):
                raise ValueError(
                    f"{name} must be positive. Leave its term out, or fix it at a small value."
                )
        return priors


def _errors(data: tuple[Training, Values], values: Values) -> Errors:
    training, fixed = data
    return linear_errors(training, {**fixed, **values})


def levels_at(
    target: Target, laplace: Laplace, whites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log levels (whites, rows) at a mode, and each reading's noise variance."""
    drawing = Target(levels_program, (*target.arguments, whites), target.layout)
    found = drawing.values(laplace.position, ["levels", "noise"])
    return found["levels"], found["noise"]
