"""The rural/urban model, joined to its readings."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from threadpoolctl import threadpool_limits

from stgp.data.checks import refuse_rows
from stgp.data.encoder import Encoder, Rows
from stgp.inference.gibbs import Gibbs
from stgp.inference.progress import Progress
from stgp.inference.search import approximate_best
from stgp.inference.target import make_target
from stgp.kernels import Exponential
from stgp.models.base import Model
from stgp.models.checks import check_coincident
from stgp.models.coefficients import coefficient_prior
from stgp.models.kernel_model import TrainedKernelModel
from stgp.models.keys import Keys
from stgp.models.leaving_out import Gaussian, Hidden
from stgp.models.priors import covariance_priors, sampled_priors
from stgp.models.runs import Values
from stgp.models.rural_urban import blocks, indicator
from stgp.models.rural_urban.columns import Columns, by_site
from stgp.models.rural_urban.prediction import NewRows, Unknown, draw_all
from stgp.models.rural_urban.program import (
    Inputs,
    Readings,
    as_gaussian,
    field_kernels,
    hide,
    program,
)
from stgp.models.serialization import UnsavedPrior
from stgp.models.trained import Problem, Tick
from stgp.solvers import network_plan
from stgp.solvers.network.kriging import Targets
from stgp.solvers.network.kronecker import MAX_TIMES
from stgp.solvers.network.state_space import refuse_large
from stgp.solvers.points import Points, measure

_SLOWER = 4.0  # Taken from the logarithm of a time decay.


class TrainedRuralUrban(TrainedKernelModel):
    """A `RuralUrban` joined to its readings."""

    blas_threads = 1  # With more, BLAS's idle threads spin, and the filter takes twice as long.

    def __init__(
        self, model: Model, encoder: Encoder, choices: dict[str, Any], columns: Columns
    ) -> None:
        super().__init__(model, encoder, choices)
        self.columns, table = columns, encoder.table
        self.station_effect = "station_variance" in self.covariance.kernel.parameters()
        plan, weights = network_plan(*self.points), self._weights(table)
        if not weights.any(axis=0).all():
            raise ValueError(
                f"Column {columns.weight!r} is 0 in all rows, so the readings say nothing of the "
                "urban field. Use weight=None."
            )
        refuse_large(plan, weights.shape[1])
        counts = columns.read_counts(table)
        self.readings = Readings(
            encoder.y, self.rows.design, plan, weights, counts, self.covariance
        )
        self.sites = None if columns.indicator is None else self._indicator_sites()

    def describe(self) -> str:
        plan, weight = self.readings.plan, self.columns.weight
        fields = "One field" if weight is None else f"A background field and one times {weight}"
        fields += ", with station effects" * self.station_effect
        text = f"{fields}, at {len(plan.sites):,} sites and {len(plan.calendar):,} times"
        return f"{super(TrainedKernelModel, self).describe()}\n{text}"

    def inputs(self) -> Inputs:
        encoder, readings = self.encoder, self.readings
        check_coincident(self.covariance, encoder, self.rows)
        priors = self.covariance_priors(encoder.residual_variance)[0]
        # Defaults describe what a typical reading sees, whatever the weight's and count's units.
        typical = {"urban_variance": np.mean(self.columns.read_weights(encoder.table)[:, -1] ** 2)}
        typical["nugget"] = np.mean(1 / readings.count)
        for name in typical.keys() & priors.keys() - self.priors.keys():
            default: Any = priors[name]
            priors[name] = dist.LogNormal(default.loc - np.log(typical[name]), default.scale)
        coefficients = coefficient_prior(encoder, readings.design, encoder.y, self.priors)
        return Inputs(readings, sampled_priors(priors), coefficients)

    def prepare(self, progress: Progress) -> Problem:
        target, start = make_target(program, self.inputs())
        # Either field can take up lasting differences between stations, and each way is a mode.
        starts, names = [start], [name for name, _ in target.layout]
        for index, name in enumerate(names):
            if name.endswith("time_decay") and self.columns.weight is not None:
                starts.append(start - _SLOWER * (np.arange(len(names)) == index))
        return Problem(target, approximate_best(target, starts, progress), {}, {})

    def prepare_for(self, sampler: str, progress: Progress) -> Problem:
        if sampler != "gibbs":
            return self.prepare(progress)
        inputs = self.inputs()
        self._check_gibbs(inputs)
        known = {**self.covariance.kernel.parameters(), "nugget": self.covariance.nugget}
        fixed = {k: known[k] for k in (*blocks.VARIANCES, "nugget") if known.get(k) is not None}
        return Problem(blocks.build_gibbs(inputs, fixed), None, {}, {})

    def submodel(self, progress: Progress) -> Gibbs | None:
        if self.sites is None:
            return None
        progress.say(f"Fitting the clipped field of {self.columns.indicator}.")
        return indicator.build_gibbs(self.sites)

    def definition(self) -> tuple[Any, Any]:
        return program, self.inputs()

    def check_rows(self, table: pd.DataFrame, *, noisy: bool) -> Rows:
        """An indicator that is unknown counts as 0."""
        own = []
        if (name := self.columns.indicator) is not None and isinstance(table, pd.DataFrame):
            urban = self.columns.read_indicator(table)
            table, own = table.assign(**{name: np.nan_to_num(urban)}), [np.isnan(urban)]
        rows = self.encoder.new_rows(table)
        own += [self._weights(table), *([self.columns.read_counts(table)] if noisy else [])]
        return rows._replace(covariates=own)

    def new_rows(self, table: pd.DataFrame, *, noisy: bool) -> NewRows:
        columns, name, unknown = self.columns, self.columns.indicator, None
        rows, weights = self.check_rows(table, noisy=False), self._weights(table)
        urban = np.zeros(0) if name is None else columns.read_indicator(table)
        count = columns.read_counts(table) if noisy else np.ones(len(table))
        targets = Targets(self.readings.plan, Points(rows.coords, rows.times))
        if name and self.sites and np.isnan(urban).any():
            site = np.asarray(targets.site)
            partly = np.isnan(urban) & np.isin(site, site[~np.isnan(urban)])
            if partly.any():
                problem = "is missing at a site whose class other rows give,"
                refuse_rows(table[name], partly, problem, "Give it in all a site's rows, or none.")
            other = self.encoder.new_rows(table.assign(**{name: np.nan_to_num(urban, nan=1.0)}))
            weight = by_site(table[columns.weight], site, "An unknown indicator")
            unknown = Unknown(self.sites, weight, other.design - rows.design)
        return NewRows(targets, rows.design, weights, count, unknown)

    def draw_linear(
        self,
        new: NewRows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        with threadpool_limits(self.blas_threads, "blas"):
            return draw_all(self.readings, new, draws, keys, tick)

    def noise_variances(
        self, new: NewRows, draws: Mapping[str, np.ndarray]
    ) -> Iterable[np.ndarray]:
        return (nugget / new.count for nugget in super().noise_variances(new, draws))

    def dispersion(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        nugget = super().dispersion(draws)["nugget"]
        return {"nugget": nugget[:, None] / self.readings.count if self.columns.count else nugget}

    def gaussian(self, typical: Values) -> Gaussian:
        return as_gaussian(self.readings)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        return hide(self.readings, self.inputs().coefficients, dropped)

    def kernels(self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray) -> tuple[Any, Any]:
        kernels, units = super().kernels(posterior, chosen)
        return [field_kernels(kernel)[0] for kernel in kernels], units

    def _weights(self, table: pd.DataFrame) -> np.ndarray:
        weights = self.columns.read_weights(table)
        return np.column_stack([weights, weights[:, 0]]) if self.station_effect else weights

    def _check_gibbs(self, inputs: Inputs) -> None:
        plan, instead = self.readings.plan, "or use sampler='auto'"
        if self.station_effect:
            raise ValueError(f"Gibbs has no station effects. Leave them out, {instead}.")
        if free := [name for name in self.parameters if name.endswith("decay")]:
            raise ValueError(f"Gibbs needs fixed decays. Give {free} values in priors, {instead}.")
        if sampled := [self.encoder.design.names[i] for i in inputs.coefficients.sampled]:
            raise ValueError(f"Gibbs needs normal priors for {sampled}. Change them, {instead}.")
        if plan.repeats or len(plan.calendar) > MAX_TIMES:
            raise ValueError(
                f"Gibbs takes at most {MAX_TIMES:,} times, and one row for each site and time. "
                f"Average the rows, as stgp.data.weekly_means does, {instead}."
            )
        if self.columns.weight is not None:
            by_site(self.encoder.table[self.columns.weight], np.asarray(plan.site), "Gibbs")

    def _indicator_sites(self) -> indicator.Sites:
        table, columns, plan = self.encoder.table, self.columns, self.readings.plan
        columns.read_indicator(table)
        urban, weight = (
            by_site(table[name], np.asarray(plan.site), "The indicator's model")
            for name in (columns.indicator, columns.weight)
        )
        kernel = Exponential(1.0, name="indicator")
        given = {
            k: prior for k, prior in self.priors.items() if not isinstance(prior, UnsavedPrior)
        }
        priors = covariance_priors(kernel, given, 1.0, measure(self.points))
        priors["indicator_intercept"] = dist.Normal(0.0, 2.0)
        priors["indicator_slope"] = dist.Normal(0.0, 2 / np.sqrt(np.mean(weight**2)))
        priors = {name: priors[name] for name in indicator.PARAMETERS}
        priors |= {name: prior for name, prior in self.priors.items() if name in priors}
        fixed = {name: prior for name, prior in priors.items() if isinstance(prior, float)}
        return indicator.Sites(plan.sites, weight, 2 * urban - 1, sampled_priors(priors), fixed)
