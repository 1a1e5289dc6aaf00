"""A posterior, with the means to summarise it, predict from it and save it."""

import copy
import functools
import html
import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stgp._runtime import entry_point
from stgp.data.checks import as_table
from stgp.data.geo.covariates import raster_cells, with_covariates
from stgp.data.geo.placing import in_space
from stgp.data.geo.sources import RasterSource, is_raster
from stgp.inference.diagnostics import describe_divergences, diagnose, scalars
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.inference.tasks import check_executor
from stgp.results import scores, storage
from stgp.results.arviz import arrays_of, by_reading, for_arviz
from stgp.results.axes import Axes
from stgp.results.blocks import Pooled, Source, Statistic
from stgp.results.check import Check
from stgp.results.cohort import Cohort
from stgp.results.draws import arviz_groups, thinned_groups, whole_draws
from stgp.results.prediction import Prediction
from stgp.results.printing import WholeTable, plain_number
from stgp.results.protocol import Extension, Trained
from stgp.results.reduced import Reduced
from stgp.results.rows import constant_columns, with_labels

KINDS = ("response", "mean", "latent")

_STORED_CELLS = 100_000_000  # Rows times draws. A larger prediction is streamed.
_DESCRIBED_DRAWS = 400


class Fit:
    """A fitted model. A model's ``fit`` and `stgp.load` make one."""

    def __init__(self, tree: xr.DataTree, trained: Trained) -> None:
        self._tree, self._trained = tree, trained

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._trained.model

    @property
    def converged(self) -> bool:
        """Whether every reported parameter has R-hat <= 1.01 and bulk ESS >= ``target_ess``.

        It is False too if a rival mode or divergences were reported.
        """
        stats = arrays_of(self._tree, "sample_stats")
        diverged = describe_divergences(stats)  # Formats 1 to 3 ignore it.
        return bool(self._tree["posterior"].attrs["converged"]) and not diverged

    @property
    def complete(self) -> bool:
        """False if Ctrl-C ended the run, or if this is the checkpoint of an unfinished one."""
        return bool(self._tree["posterior"].attrs.get("complete", True))

    @property
    def sampler(self) -> str:
        """The sampler that made the draws."""
        return str(self._tree["posterior"].attrs["sampler"])

    @property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: InferenceData before 1.0, a DataTree since."""
        return for_arviz(arviz_groups(self._tree))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per estimated parameter, with an equal-tailed interval at `level`."""
        parts = [self._trained.report(arrays_of(self._tree, "posterior"))]
        if submodel := arrays_of(self._tree, "submodel"):
            parts += [part for part in [scalars(submodel)] if part[0]]
        return pd.concat([_summarize(*part, level) for part in parts])

    @entry_point
    def describe(self, level: float = 0.95) -> pd.DataFrame:
        """Return each part's sd, ranges and share of the variance, with an interval at `level`.

        A range is the distance, or the lag, at which the correlation has fallen to 0.05. Sds are on
        the transformed scale. A share is a part's variance in the training rows, over the sum of
        all the parts'. The columns are the `median`, `lower`, `upper` and the `unit`.
        """
        draws = whole_draws(self._tree, _DESCRIBED_DRAWS)
        return WholeTable(self._trained.description(*draws, level))

    @entry_point
    def check(self, *, seed: int = 0, progress: bool = True) -> Check:
        """Give one verdict on the fit, with a remedy for each failure.

        It checks convergence, whether parameters only repeat their priors, and the leave-one-out
        residuals: their calibration, tails and outliers, their spread by station and by level, and
        any correlation or cycle that is left. It also compares each covariate's slope between
        stations with its slope within them.

        Returns
        -------
        A report to print. Its `passed` is the verdict, `failed` names the checks that did, and
        `table` has a row for each.
        """
        check_whole("seed", seed, 0)
        return self._trained.check(self._tree, jax.random.key(seed), Progress(progress))

    @entry_point
    def effect(
        self,
        term: str,
        new: pd.DataFrame | None = None,
        *,
        draws: int = 500,
        seed: int = 0,
        progress: bool = True,
    ) -> Prediction:
        """Draw one term by itself, on the transformed scale.

        A slope comes without the covariate that it multiplies. That of ``vary(x, ...)`` or of
        ``s(z, by=x)`` includes its mean, and that of ``(0 + x | group)`` does not.

        Parameters
        ----------
        term
            As written in the formula, such as ``"s(wind)"``, or the name of a program's process,
            field, effects or groups. ``"noise_"`` comes before a term of the noise.
        new
            A table with the columns that the term reads. By default, a grid over a smooth's
            covariates, or the groups, places or times that were fitted. They are then the index.
        """
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        table, axes = (None, self._trained.axes) if new is None else self._placed(new)
        chosen, key = whole_draws(self._tree, draws), jax.random.key(seed)
        found = self._trained.effect(term, table, *chosen, key, Progress(progress))
        return Prediction(*found, axes)

    @entry_point
    def predict(
        self,
        new: "pd.DataFrame | RasterSource",
        *,
        times: ArrayLike | None = None,
        draws: int = 500,
        kind: str = "response",
        seed: int = 0,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Prediction:
        """Draw jointly from the posterior predictive distribution at the rows of `new`.

        Parameters
        ----------
        new
            A table with the coordinates, times and covariates. It needs no response. Without the
            column of a `stgp.MultiPollutant`'s pollutants, each row is repeated for all of them.
            A GeoDataFrame is reprojected. A raster of covariates gives a row for each ``cell`` that
            has them all: a GeoTIFF or NetCDF file, an xarray Dataset, or a dict of those by name.
        times
            At which to predict a raster's cells. By default its own, or else the fitted ones.
        draws
            How many draws. They are spread evenly over the posterior's, which repeat if needed.
        kind
            ``"response"`` for a new reading, ``"mean"`` for its expected value given the field, or
            ``"latent"`` for the field without measurement error, transformed back. That is the
            median reading. Under a transform it lies below the mean: for the log, by the factor
            ``exp(-nugget / 2)``.
        seed
            The same seed and rows give the same draws. Other rows get other noise, so one seed
            serves a loop over days or tiles.
        executor
            Draws the tiles of a prediction that is too large to hold. Once it is shut down, they
            are drawn here. So is a smaller prediction, which is a single joint draw.
        """
        if is_raster(new):
            table, space, lattice = raster_cells(new, self._trained.encoder, times)
            axes = self._trained.axes.shown_in(space, lattice)
        elif times is not None:
            raise ValueError("times= is for a raster. Give a table its column of times instead.")
        else:
            table, axes = self._placed(new)
        table = self._with_pollutants(table)
        stream = functools.partial(self._stream, table, draws, kind, seed, progress)
        source = Pooled(stream, executor)
        values = source.whole() if math.prod(source.shape) <= _STORED_CELLS else source
        prediction = Prediction(values, table, self._trained.response, axes)
        prediction._rows = prediction._rows._replace(censoring=self._trained.censoring)
        return prediction

    @entry_point
    def cohort(
        self,
        people: pd.DataFrame,
        *,
        by: str | Sequence[str] = "person",
        start: str = "start",
        end: str = "end",
        lags: int | Sequence[int] = 0,
        weights: str | None = None,
        covariates: "pd.DataFrame | RasterSource | None" = None,
        statistic: str = "mean",
        k: int | None = None,
        limit: float | None = None,
        draws: int = 200,
        kind: str = "latent",
        seed: int = 0,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Prediction:
        """Draw each person's exposure over their days, by default without measurement error.

        Parameters
        ----------
        people
            A row for each address and period: the coordinates, any covariates that do not change,
            and the first and last days in `start` and `end`.
        by
            The column that names the person, or that and others, such as a trimester. A
            `stgp.MultiPollutant` adds its pollutants, and draws a person's jointly.
        lags
            Moves each day back by that many days. A list adds the level ``lag`` to the index.
        weights
            A column that shares a day among several addresses, such as hours at home and at work.
        covariates
            Those that change: a table with the time column, and any others of `people` to match.
            Or rasters, as for `predict`, whose cell at each address and day is taken.
        statistic, k, limit
            Of a person's daily values, as in `Prediction.aggregate`.
        kind
            Of the daily values, as in `predict`. Under a transform, ``"latent"`` lies below the
            mean reading: for the log, by the factor ``exp(-nugget / 2)``. ``"mean"`` does not.
        executor
            Draws the tiles of people's days.
        """
        (people, axes), rule = self._placed(people), Statistic(statistic, k, limit)
        rasters, covariates = (covariates, None) if is_raster(covariates) else (None, covariates)
        covariates, lags = copy.deepcopy((as_table(covariates), lags))
        if axes.time is None:
            raise ValueError("This fit has no time. Use predict(people).aggregate(by=...).")
        keys = [by] if isinstance(by, str) else list(by)
        time, people = axes.time, self._with_pollutants(people)
        if axes.pollutant is not None:  # An index of that name would make the column ambiguous.
            people = people.rename_axis([None] * people.index.nlevels)
            keys += [axes.pollutant] * (axes.pollutant not in keys)

        def recipe() -> tuple[Source, Cohort]:
            """Expand the addresses into days, which are too many to keep with the result."""
            fitted = self._trained.encoder.table[time]
            cohort = Cohort(people, keys, (start, end), fitted, lags, weights, rule, axes.pollutant)
            if covariates is not None:
                cohort.join(covariates, time)
            if rasters is not None:
                cohort.days = with_covariates(cohort.days, rasters, self._trained.encoder)
            stream = functools.partial(self._stream, cohort.days, draws, kind, seed, progress)
            return Pooled(stream, executor), cohort

        source, cohort = recipe()
        values = Reduced(source, cohort, recipe)
        owner = people.groupby(keys, observed=True).ngroup().to_numpy()
        table = constant_columns(people.drop(columns=axes.time, errors="ignore"), owner)
        table = table.iloc[np.arange(len(table)).repeat(len(cohort.index) // len(table))]
        name = rule.label(self._trained.response)
        return Prediction(values, with_labels(table, cohort.index), name, axes)

    @entry_point
    def posterior_predictive(
        self, *, draws: int = 200, seed: int = 0, progress: bool = True
    ) -> Any:
        """Return `idata`, thinned to at most `draws`, with replicates of the training readings.

        They are ``y`` in the group ``posterior_predictive``, in the data's units, given the field.
        Like the readings, they are raised to any detection limits, which ``constant_data`` holds.
        """
        check_whole("seed", seed, 0)
        groups, (posterior, chosen) = thinned_groups(self._tree, draws)
        key, reporter = jax.random.key(seed), Progress(progress)
        values = self._trained.replicate(posterior, chosen, key, reporter)
        groups["posterior_predictive"] = by_reading(values, groups["posterior"])
        return for_arviz(groups | self._trained.limit_groups())

    @entry_point
    def criteria(self, *, draws: int = 500, seed: int = 0, progress: bool = True) -> pd.Series:
        """Return DIC and the posterior predictive loss on the training rows. Lower is better.

        The entries are `dic` with its effective number of parameters `p_d`, given the field, and
        the loss `d`: the squared error `g` plus the replicates' variance `p`. Compare only fits to
        the same rows. The deviance is that of the readings in their own units, whatever the
        transform. The loss is on the transformed scale, so it needs one transform too.
        """
        check_whole("draws", draws, 2)
        check_whole("seed", seed, 0)
        posterior, chosen = whole_draws(self._tree, draws)
        if "thinned" in self._tree.children and chosen[-1] > chosen[0]:
            chosen = np.unique(chosen)  # A stored field that repeats adds nothing.
        return self._trained.criteria(posterior, chosen, jax.random.key(seed), Progress(progress))

    @entry_point
    def residuals(
        self, *, held_out: bool = False, draws: int = 200, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Return the training rows and the columns in use, with `fitted` and `residual` added.

        `fitted` is the posterior mean of a reading without its error, on the transformed scale.
        A censored reading has the residual that is expected of a value below its limit.

        With `held_out`, `fitted` is each reading's prediction from all the others. The models
        whose `idata_for_loo` is given all other readings have those, and the rest refuse.
        """
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        key, reporter = jax.random.key(seed), Progress(progress)
        return self._trained.residuals(*whole_draws(self._tree, draws), key, reporter, held_out)

    @entry_point
    def idata_for_loo(self, *, draws: int = 1000, progress: bool = True) -> Any:
        """Return `idata`, thinned to at most `draws`, with the group that ``arviz.loo`` needs.

        Densities are those of the readings in their own units, so transforms can be compared. The
        group's attribute ``given`` says what each is conditioned on besides the parameters:
        ``"all other readings"`` or ``"the field"``.
        """
        (groups, chosen), reporter = thinned_groups(self._tree, draws), Progress(progress)
        values, given = self._trained.log_likelihood(*chosen, reporter)
        reporter.say(f"Each reading's log likelihood is given {given}.")
        groups["log_likelihood"] = by_reading(values, groups["posterior"]).assign_attrs(given=given)
        return for_arviz(groups)

    @entry_point
    def extend(
        self,
        *,
        draws: int | None = None,
        target_ess: float | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Fit":
        """Return a fit with these draws and more, as if the chains had never stopped.

        It adds `draws` per chain, or with None, goes on until they have converged at `target_ess`,
        which is by default the one that this fit had. `checkpoint` names a file for the new run.
        """
        more = Extension(draws, target_ess, progress, checkpoint)
        return Fit(*self._trained.extend(self._tree, more))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its training data, to one NetCDF file. `stgp.load` reads it."""
        storage.write(path, self._tree, *self._trained.to_storage())

    def __repr__(self) -> str:
        sizes = self._tree["posterior"].sizes
        verdict = "converged" if self.converged else "NOT converged"
        verdict = "covariance parameters not sampled" if self.sampler == "mode" else verdict
        verdict = verdict if self.complete else "INCOMPLETE"
        return (
            f"{self._trained.describe()}\n"
            f"{sizes['chain']} chains of {sizes['draw']:,} draws by {self.sampler}: {verdict}"
        )

    def _repr_html_(self) -> str:
        lines = "<br>".join(html.escape(line) for line in repr(self).splitlines())
        formats: Any = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        table = self.summary().drop(columns="ess_tail").rename_axis(None)
        tables = self.describe(), table
        shown = (one.to_html(formatters=formats, float_format=plain_number) for one in tables)
        return f"<p>{lines}</p>{''.join(shown)}"

    def _placed(self, new: pd.DataFrame) -> tuple[pd.DataFrame, Axes]:
        """Return a copy with the fit's coordinates, and the axes that it is to be mapped on."""
        encoder = self._trained.encoder
        table, space = in_space(new, encoder.space, encoder.table)
        table = table.copy() if isinstance(table, pd.DataFrame) else table
        return table, self._trained.axes.shown_in(space)

    def _with_pollutants(self, table: pd.DataFrame) -> pd.DataFrame:
        pollutants = self._trained.encoder.pollutants
        return table if pollutants is None else pollutants.crossed(table)

    def _stream(
        self,
        table: pd.DataFrame,
        draws: int,
        kind: str,
        seed: int,
        progress: bool,
        executor: Executor | None,
    ) -> Source:
        if kind not in KINDS:
            raise ValueError(f"kind must be 'response', 'mean' or 'latent', not {kind!r}.")
        check_executor(executor)
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        chosen, key = whole_draws(self._tree, draws), jax.random.key(seed)
        return self._trained.stream(
            table, *chosen, kind=kind, key=key, progress=Progress(progress), executor=executor
        )


def parts_of(fit: Fit) -> tuple[xr.DataTree, Trained]:
    """Give the packages above this one what a fit is made of, which is not public."""
    return fit._tree, fit._trained


def _summarize(names: list[str], draws: np.ndarray, level: float) -> pd.DataFrame:
    pooled = np.concatenate(list(draws))
    lower, upper = scores.interval(pooled, level)
    columns = {"mean": pooled.mean(axis=0), "sd": scores.spread(pooled)}
    columns |= {"lower": lower, "upper": upper, **diagnose(draws)._asdict()}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
