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
from stgp.results.batches import Pooled, Source, Statistic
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
    """A fitted model: draws from its posterior, together with the model and its training data.

    Users do not create a `Fit`. A model's `fit` method returns one, and so do `stgp.load` and
    `Fit.extend`.

    Read the estimates with `Fit.describe` and `Fit.summary`, and test the model with `Fit.check`.
    `Fit.predict` gives maps and series, `Fit.cohort` gives people's exposures, and `Fit.save`
    writes the fit to a file. In a notebook, a fit is shown as its description and its summary.

    Attributes
    ----------
    model : model
        The model that was fitted, such as a `stgp.DNNGP`.
    converged : bool
        Whether the chains have converged.
    complete : bool
        Whether the run came to its end, and was not interrupted.
    sampler : str
        The name of the sampler that made the draws.
    idata : arviz.InferenceData or xarray.DataTree
        A copy of the draws, for ArviZ.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=12)
    >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
    >>> fit = model.fit(table, progress=False)
    >>> fit.converged
    True
    >>> list(fit.summary().index)
    ['Intercept', 'altitude', 'nugget']
    >>> fit.save("pm10.nc")
    >>> stgp.load("pm10.nc").converged
    True
    """

    def __init__(self, tree: xr.DataTree, trained: Trained) -> None:
        self._tree, self._trained = tree, trained

    @property
    def model(self) -> Any:
        """The model that was fitted, whose `fit` method can fit another table.

        If a GeoDataFrame gave the coordinates or the coordinate reference system, this model has
        them too.
        """
        return self._trained.model

    @property
    def converged(self) -> bool:
        """Whether every parameter in `Fit.summary` has R-hat <= 1.01 and bulk ESS >= `target_ess`.

        `target_ess` is the effective sample size that the model's `fit` was asked for. The result
        is also False if the run warned of divergences or of a second mode, if it was interrupted,
        and for `sampler="mode"`, which runs no chains.
        """
        stats = arrays_of(self._tree, "sample_stats")
        diverged = describe_divergences(stats)  # The flag of formats 1 to 3 ignores these.
        return bool(self._tree["posterior"].attrs["converged"]) and not diverged

    @property
    def complete(self) -> bool:
        """Whether the run came to its end.

        It is False if Ctrl-C ended the run, or if the fit was opened from the checkpoint of an
        unfinished run. `Fit.extend` carries on from there.
        """
        return bool(self._tree["posterior"].attrs.get("complete", True))

    @property
    def sampler(self) -> str:
        """The name of the sampler that made the draws, such as `"metropolis"` or `"nuts"`.

        After `sampler="auto"`, it is the one that was chosen.
        """
        return str(self._tree["posterior"].attrs["sampler"])

    @property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` since.

        The group `posterior` holds the draws. Its variable `coefficients` has the dimension `term`,
        which is labelled with the names of the formula's columns. `sample_stats` holds the
        sampler's statistics, and `observed_data` holds the readings as `y`, in their own units.
        Some models add the groups `constant_data`, `thinned` and `submodel`, as they do in a saved
        file.
        """
        return for_arviz(arviz_groups(self._tree))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of each estimated parameter, with its convergence diagnostics.

        The parameters are those of the model's equations, on the transformed scale. `Fit.describe`
        turns them into standard deviations and ranges, which are easier to read.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, indexed by its name. The columns are the posterior `mean` and
            `sd`, the interval's `lower` and `upper` ends, `r_hat`, and the effective sample sizes
            `ess_bulk` and `ess_tail`.

        Raises
        ------
        ValueError
            If `level` is not between 0 and 1.
        """
        parts = [self._trained.report(arrays_of(self._tree, "posterior"))]
        if submodel := arrays_of(self._tree, "submodel"):
            parts += [part for part in [scalars(submodel)] if part[0]]
        return pd.concat([_summarize(*part, level) for part in parts])

    @entry_point
    def describe(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the standard deviation, ranges and share of the variance of the model's parts.

        A part is the fixed effects, a process, a smooth, the effects of a grouping, or the noise. A
        process whose kernel is a sum has a part for each of its kernels. Each part has those of
        these quantities that apply to it:

        - `sd`: its standard deviation, on the transformed scale. For a varying slope it is
          `sd of slope`, for each unit of the covariate.
        - `range in space` and `range in time`: the distance and the lag beyond which the
          correlation stays below 0.05. For an anisotropic kernel, the range in space is the
          geometric mean of the longest and the shortest.
        - `share of variance`: its variance in the training rows, over the sum of all the parts'
          variances. Covariances between parts are ignored.
        - `sd ratio`: the factor by which one unit of a column of `noise=` multiplies the noise's
          standard deviation.

        The degrees of freedom of Student t errors and a Box-Cox power are listed too, if they were
        estimated.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each `part` and `quantity`. The columns are the posterior `median`, the
            interval's `lower` and `upper` ends, and the `unit`.

        Raises
        ------
        ValueError
            If `level` is not between 0 and 1.
        """
        draws = whole_draws(self._tree, _DESCRIBED_DRAWS)
        return WholeTable(self._trained.description(*draws, level))

    @entry_point
    def check(self, *, seed: int = 0, progress: bool = True) -> Check:
        """Run a set of checks on the fit, and give one verdict with a remedy for each failure.

        These are the checks, by their names in the report:

        - `convergence`: whether the chains have converged.
        - `priors`: whether any parameter's posterior only repeats its prior.
        - `calibration`: whether 95% intervals cover 95% of the readings.
        - `tails`: whether the residuals have heavier tails than the model expects.
        - `outliers`: whether any residual is too large. The finding names the rows.
        - `stations`: whether some stations are biased, or noisier or quieter than the rest.
        - `levels`: whether the residuals' spread or mean changes with the predicted value.
        - `correlation`: whether the residuals are correlated otherwise than the model expects.
        - `cycles`: whether the model lacks a daily, weekly or yearly cycle.
        - `slopes`: whether a covariate has one slope between stations and another within them.

        The residuals come from leaving each reading out in turn, and are compared with those of
        tables simulated from the fit. Counts, Student t errors, censored readings and a
        `stgp.MarkovCube` get quantile residuals given one draw of the field instead, which find
        less. A check of the residuals fails only if its fault is both statistically significant and
        large enough to matter. A `stgp.Variant` that ends with `observe` gets only the first two
        checks, and a fit by `sampler="mode"` gets all but those.

        Parameters
        ----------
        seed : int, default 0
            The seed of the simulated tables.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        Check
            A report, which prints as the verdict followed by each check's finding and remedy. It is
            true in an `if` statement when the fit passed, and has these attributes:

            - `passed` (bool): whether no check failed. A check that was skipped, or that gave only
              a note, does not fail the fit.
            - `failed` (list of str): the names of the checks that failed.
            - `table` (pandas.DataFrame): a row for each check, indexed by its name. `result` is
              `"passed"`, `"FAILED"`, `"note"` or `"skipped"`. `finding` says what was found, and
              `remedy` says what to do about it, or is empty.

        Raises
        ------
        ValueError
            If `seed` is not a whole number of at least 0.

        Examples
        --------
        A regression ignores the correlation between nearby stations, and the check finds that.

        >>> import stgp
        >>> table = stgp.data.example_network(stations=10, days=12)
        >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
        >>> report = model.fit(table, progress=False).check(progress=False)
        >>> report.passed
        False
        >>> "correlation" in report.failed
        True
        >>> list(report.table.columns)
        ['result', 'finding', 'remedy']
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
        """Draw one term of the model by itself, on the transformed scale.

        What is drawn depends on the kind of term:

        - An ordinary term gives its columns times their coefficients.
        - A smooth gives its curve. If its `by=` is a number, it gives that number's slope,
          including the mean slope.
        - A grouping gives each label's intercept, or for `(0 + x | group)` each label's departure
          from the mean slope.
        - `vary(x, ...)` gives the slope of `x`, including its mean.
        - A smooth or a grouping of the noise gives the logarithm of a ratio of nuggets.
        - A program's process, field, effects or groups give their values, without any weight that
          multiplies them.

        Parameters
        ----------
        term : str
            The term as it is written in the formula, such as `"s(wind)"`, or its name in the
            model's program, such as the DNNGP's `"process"`. Put `noise_` before a term of the
            noise, as in `"noise_(1 | station)"`.
        new : pandas.DataFrame, optional
            The rows at which to draw the term. They need only the columns that the term reads. The
            default is a grid over a smooth's covariates, or else the values, labels, places or
            times that were fitted. Those are then the index of the result.
        draws : int, default 500
            The number of draws.
        seed : int, default 0
            The seed of the random numbers. The same seed gives the same result.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        Prediction
            The term's draws at each row. `stgp.plots.effects` plots the same draws.

        Raises
        ------
        ValueError
            If the fit has no such term, in which case the message lists those that it has, or if
            `new` lacks a column or has a missing value in one.
        TypeError
            If `term` is not a string, or `new` is not a table.

        Warns
        -----
        ExtrapolationWarning
            If a covariate in `new` lies far outside its fitted range.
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
        """Draw jointly from the posterior predictive distribution at new places and times.

        The draws are in the data's own units, and include the uncertainty of the parameters. They
        are joint over the rows of one call, so predict in one call all the rows that you will
        aggregate.

        Parameters
        ----------
        new : pandas.DataFrame or raster
            A table with the fit's columns of coordinates, times and covariates. It needs no
            response. A polars or Arrow table will do, and a GeoDataFrame of points is reprojected
            for the model. If the table lacks the column that names a `stgp.MultiPollutant`'s
            pollutants, each row is repeated for each pollutant.

            Or a raster of the covariates: a GeoTIFF or NetCDF file, an xarray Dataset or DataArray,
            an open rasterio dataset, or a dict from covariates' names to any of those. Layers are
            matched to covariates by name, whatever the case. A dict takes its grid from the first
            raster that the fit reads. Each cell that has all the covariates gives a row at each
            time, with the columns `cell` and `area`.
        times : array_like, optional
            The times at which to predict a raster's cells. The default is the raster's own times,
            or else the fitted ones. A table has its own column of times, and takes none.
        draws : int, default 500
            The number of draws. They are spread evenly over the posterior's draws, which are used
            again if there are too few.
        kind : {"response", "mean", "latent"}, default "response"
            What to draw:

            - `"response"`: a new reading, with its measurement error. Use it for scores.
            - `"mean"`: the expected reading, given the field. Use it for maps and exposures that
              should average to what monitors read.
            - `"latent"`: the field without measurement error, transformed back, which is the median
              reading. Under a transform it lies below `"mean"`: for the logarithm, by the factor
              `exp(-nugget / 2)`. Without a transform, and for counts, the two are equal.
        seed : int, default 0
            The same fit, seed and rows give the same draws. Other rows get other random numbers, so
            one seed serves a loop over days or regions. Two calls at the same places and times
            share the field, unless its covariance depends on a covariate that differs, so the
            difference between two scenarios is paired.
        progress : bool, default True
            Whether to show a progress bar.
        executor : concurrent.futures.Executor, optional
            Draws the chunks of a streamed prediction in parallel. Once it is shut down, they are
            drawn in this process. A prediction that is not streamed does not use it.

        Returns
        -------
        Prediction
            The draws at each row, labelled by the index of `new`. Up to 100 million values (rows
            times draws) are held in memory. A larger prediction is streamed: each of its methods
            makes the draws anew, a chunk of rows at a time.

        Raises
        ------
        ValueError
            If `new` lacks a column or a layer, has a missing value in one, or has a level of a
            factor that was not fitted. Also if `times` comes with a table, if `kind` is unknown, if
            `kind="mean"` and the readings' distribution has no mean, or if the draws are not
            finite.
        TypeError
            If `new` is neither a table nor a raster, or `executor` is not an executor.
        ImportError
            If a raster or a reprojection needs the extra `geo`, and it is not installed.

        Warns
        -----
        ExtrapolationWarning
            If rows lie far outside the training data in space, in time or in a covariate, or if a
            covariate holds what looks like a code for missing values, such as -9999.

        Examples
        --------
        >>> import stgp
        >>> table = stgp.data.example_network(stations=10, days=12)
        >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
        >>> train, test = table[~table["holdout"]], table[table["holdout"]]
        >>> fit = model.fit(train, progress=False)
        >>> prediction = fit.predict(test, draws=200, progress=False)
        >>> prediction.draws.shape
        (200, 24)
        >>> list(prediction.summary().columns)
        ['mean', 'sd', 'median', 'lower', 'upper']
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
        """Draw each person's exposure from their addresses and the days spent at each.

        One value is predicted for each address and day, at the readings' time of day, and a
        statistic of each person's days is taken in each draw. By default that is the mean, without
        measurement error. Days between two addresses are left out. If the fit's readings are of
        whole months, quarters or years, each day gets its period's value.

        People are drawn in chunks. A person's days are always joint, but the draws of people in
        different chunks understate what neighbours have in common. `Prediction.aggregate` allows
        for that by drawing again.

        Parameters
        ----------
        people : pandas.DataFrame
            A row for each address and period, with the person, the coordinates, the first and last
            days, and any covariates that do not change with time. A GeoDataFrame of points is
            reprojected for the model.
        by : str or sequence of str, default "person"
            The column that names the person, or a list that starts with it, such as
            `["person", "trimester"]`. A `stgp.MultiPollutant` adds its column of pollutants, and
            draws a person's pollutants jointly.
        start, end : str, default "start" and "end"
            The columns of the first and last days at the address. Both days count. They hold dates,
            or whole numbers if the fit's times were numbers.
        lags : int or sequence of int, default 0
            Moves every day back by that many days. A lagged day takes the person's address on that
            day, or else the latest before it, or else the person's first. A list gives an exposure
            for each lag, and adds `lag` to the index.
        weights : str, optional
            A column of positive numbers that shares a day among several addresses, such as the
            hours at home and at work. Without it, a person can have only one address on a day.
        covariates : pandas.DataFrame or raster, optional
            The covariates that change with time. A table is matched on the day in the fit's time
            column, and on any other columns that `people` has too. Rasters, as for `Fit.predict`,
            give the nearest cell at each address and day.
        statistic : {"mean", "sum", "max", "kth_highest", "count_above"}, default "mean"
            The statistic of a person's daily values.
        k : int, optional
            For `"kth_highest"`, which needs it: 1 is the highest day, 2 the next, and so on.
        limit : float, optional
            For `"count_above"`, which needs it: days above this value are counted.
        draws : int, default 200
            The number of draws.
        kind : {"latent", "mean", "response"}, default "latent"
            What the daily values are, as in `Fit.predict`. Under a transform, `"latent"` lies below
            the mean reading: for the logarithm, by the factor `exp(-nugget / 2)`. `"mean"` does
            not.
        seed : int, default 0
            The seed of the random numbers. One seed serves all the parts of a cohort that is passed
            in several calls.
        progress : bool, default True
            Whether to show a progress bar.
        executor : concurrent.futures.Executor, optional
            Draws the chunks of people in parallel.

        Returns
        -------
        Prediction
            A row for each person, indexed by `by`. Its `draws` can go into a health model.

        Raises
        ------
        ValueError
            If the fit has no time, or its readings are at several times of day. If `people` lacks a
            column or a value, or gives a person two addresses on one day without `weights`, or
            fewer than `k` days. If `covariates` lacks a day that is needed. If all the people and
            lags come to over 30 million days. And as for `Fit.predict`.
        TypeError
            If `people` is not a table, or `executor` is not an executor.

        Warns
        -----
        ExtrapolationWarning
            If addresses, days or covariates lie far outside the training data.
        UserWarning
            If the readings are two or more days apart but not of calendar periods, such as weekly
            ones. Also if a statistic other than the mean or the sum is taken from a fit to whole
            months, quarters or years.

        Examples
        --------
        >>> import pandas as pd
        >>> import stgp
        >>> table = stgp.data.example_network(stations=10, days=12)
        >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
        >>> fit = model.fit(table, progress=False)
        >>> people = pd.DataFrame(
        ...     {
        ...         "person": [1, 1, 2],
        ...         "lon": [9.1, 12.3, 10.0],
        ...         "lat": [50.2, 51.0, 52.4],
        ...         "altitude": [200, 80, 50],
        ...         "start": ["2025-01-03", "2025-01-08", "2025-01-05"],
        ...         "end": ["2025-01-07", "2025-01-12", "2025-01-10"],
        ...     }
        ... )
        >>> exposures = fit.cohort(people, draws=100, progress=False)
        >>> exposures.draws.shape
        (100, 2)
        >>> exposures.summary().index.tolist()
        [1, 2]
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
        """Simulate the training readings again, for ArviZ's posterior predictive checks.

        The replicates are drawn given the fitted field, so they test only the distribution of the
        errors.

        Parameters
        ----------
        draws : int, default 200
            The most draws to keep, over all chains. It must be at least the number of chains.
        seed : int, default 0
            The seed of the random numbers. The same seed gives the same result.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            `Fit.idata`, thinned to those draws, with the replicates as `y` in the group
            `posterior_predictive`, in the data's units. If any readings are censored, the
            replicates are raised to the same detection limits, and the group `constant_data` holds
            `censored` and `limit`.

        Raises
        ------
        ValueError
            If `draws` is less than the number of chains, or `seed` is negative.
        """
        check_whole("seed", seed, 0)
        groups, (posterior, chosen) = thinned_groups(self._tree, draws)
        key, reporter = jax.random.key(seed), Progress(progress)
        values = self._trained.replicate(posterior, chosen, key, reporter)
        groups["posterior_predictive"] = by_reading(values, groups["posterior"])
        return for_arviz(groups | self._trained.limit_groups())

    @entry_point
    def criteria(self, *, draws: int = 500, seed: int = 0, progress: bool = True) -> pd.Series:
        """Compute the DIC and the posterior predictive loss on the training rows.

        Lower is better, and only fits to the same rows can be compared. Both criteria reward a
        small nugget and say little about new places, for which `stgp.evaluation.cross_validate` is
        the better guide.

        Parameters
        ----------
        draws : int, default 500
            The number of posterior draws to average over, at least 2.
        seed : int, default 0
            The seed of the random numbers. The same seed gives the same result.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        pandas.Series
            These entries:

            - `dic`: the deviance information criterion, which is the mean deviance plus `p_d`. The
              deviance is given the field, and is that of the readings in their own units, so it can
              compare transforms.
            - `p_d`: the effective number of parameters. It is the mean deviance, less the deviance
              at the posterior means of the linear predictor and the family's parameters.
            - `g`: the sum of squared differences between the readings and their replicates' means.
              A mean below a detection limit matches a reading that is censored there.
            - `p`: the sum of the replicates' variances.
            - `d`: `g + p`, the loss of Gelfand and Ghosh (1998). Like `g` and `p` it is on the
              transformed scale, so it compares only fits with the same transform.

        Raises
        ------
        ValueError
            If the nugget is fixed at 0, if the model is a `stgp.Variant` whose program ends with
            `observe`, or if `draws` is less than 2.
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
        """Return the training rows with their fitted values and residuals.

        By default each reading informs its own fitted value, so the residuals are smaller than
        errors of prediction, and rise with `fitted`. `held_out=True` avoids that.

        Parameters
        ----------
        held_out : bool, default False
            Whether to predict each reading from all the others. That needs normal readings with the
            field integrated out: the models for which `Fit.idata_for_loo` is given
            `"all other readings"`.
        draws : int, default 200
            The number of posterior draws to average over.
        seed : int, default 0
            The seed of the random numbers. The same seed gives the same result.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        pandas.DataFrame
            The training rows that have a reading, with the columns that the model uses and two
            more, both on the transformed scale. `fitted` is the posterior mean of the reading
            without its error, and `residual` is the reading less that. A censored reading has the
            residual that is expected of a value below its limit. `stgp.plots.residuals` and
            `stgp.plots.residual_series` plot this table.

        Raises
        ------
        ValueError
            If `held_out` is True and the model has no leave-one-out predictions, or if the model
            uses a column named `fitted` or `residual`.
        """
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        key, reporter = jax.random.key(seed), Progress(progress)
        return self._trained.residuals(*whole_draws(self._tree, draws), key, reporter, held_out)

    @entry_point
    def idata_for_loo(self, *, draws: int = 1000, progress: bool = True) -> Any:
        """Return the draws with each reading's log likelihood, for `arviz.loo` and `arviz.compare`.

        The densities are those of the readings in their own units, with the transform's Jacobian,
        so fits with different transforms can be compared. A censored reading has the probability of
        lying below its limit. So has a zero under `transform="sqrt"`, and data with zeros therefore
        cannot be compared between that transform and none.

        Parameters
        ----------
        draws : int, default 1000
            The most draws to keep, over all chains. It must be at least the number of chains.
        progress : bool, default True
            Whether to show a progress bar, and print what the log likelihood is conditioned on.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            `Fit.idata`, thinned to those draws, with `y` in the group `log_likelihood`. That
            group's attribute `given` says what each reading is conditioned on besides the
            parameters. It is `"all other readings"` if the field is integrated out, and
            `"the field"` if it is sampled. In the second case each reading strongly informs its own
            value of the field, so expect ArviZ to warn of large Pareto k values.

        Raises
        ------
        ValueError
            If the model is a `stgp.Variant` whose program ends with `observe`, or if `draws` is
            less than the number of chains.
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
        """Run the chains further, as if they had never stopped.

        It also works on an incomplete fit, and on one that was saved and opened again.

        Parameters
        ----------
        draws : int, optional
            The number of draws to add to each chain. By default, sampling goes on until the chains
            have converged, or reach a cap on the number of draws.
        target_ess : float, optional
            The bulk effective sample size that every parameter needs for convergence. The default
            is the one that this fit had.
        progress : bool, default True
            Whether to print messages and show progress bars.
        checkpoint : str or os.PathLike, optional
            A file in which to keep the new run as it goes. If it exists, the same call resumes from
            it.

        Returns
        -------
        Fit
            A new fit, with this one's draws and the further ones. This fit is not changed.

        Raises
        ------
        ValueError
            If the fit was made by `sampler="mode"` or saved without its chains' state, if it was
            opened from a file that could not hold one of its priors, or if `checkpoint` belongs to
            another run.
        FileNotFoundError
            If the folder of `checkpoint` does not exist.

        Warns
        -----
        ConvergenceWarning
            If the longer run has not converged.
        """
        more = Extension(draws, target_ess, progress, checkpoint)
        return Fit(*self._trained.extend(self._tree, more))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF-4 file, which `stgp.load` opens.

        The file contains the training data, since prediction needs them. Bear that in mind before
        you share it. ArviZ and xarray can open it too.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, such as `"fit.nc"`. An existing file is replaced and keeps its
            permissions. If saving fails, it is left whole.

        Raises
        ------
        FileNotFoundError
            If the folder of `path` does not exist.
        IsADirectoryError
            If `path` is a folder.
        TypeError
            If a setting cannot be saved, such as a field of your own kernel class that is not a
            number, an array or text.
        """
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
        formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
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
    if not isinstance(fit, Fit):
        raise TypeError(f"Pass the result of model.fit, not a {type(fit).__name__}.")
    return fit._tree, fit._trained


def _summarize(names: list[str], draws: np.ndarray, level: float) -> pd.DataFrame:
    pooled = np.concatenate(list(draws))
    lower, upper = scores.interval(pooled, level)
    columns = {"mean": pooled.mean(axis=0), "sd": scores.spread(pooled)}
    columns |= {"lower": lower, "upper": upper, **diagnose(draws)._asdict()}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
