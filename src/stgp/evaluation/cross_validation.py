"""Cross-validate any model, and compare the results."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stgp._warnings import Notes, collected, warn
from stgp.data.checks import numbers, require_columns, require_result
from stgp.data.extrapolation import ExtrapolationWarning
from stgp.engine.kinds import READINGS
from stgp.evaluation.folds import split
from stgp.evaluation.notes import Once, warn_of_covariates
from stgp.inference.diagnostics import warn_of_convergence
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.inference.tasks import check_executor, run_tasks
from stgp.results import Fit, Prediction, scores
from stgp.results.arviz import arrays_of
from stgp.results.draws import whole_draws
from stgp.results.names import by_site, to_dataset
from stgp.results.prediction import rows_of, scored_rows
from stgp.results.readings import Readings
from stgp.workflow.model import Model, describe_suspects, placed, train, with_fixed, with_lonlat
from stgp.workflow.trained import trained_of, tree_of

Label = TypeVar("Label")


def cross_validate(
    model: Model,
    data: pd.DataFrame,
    *,
    by: str = "stations",
    folds: int | None = 5,
    run: int = 7,
    refit: bool = True,
    draws: int = 500,
    level: float = 0.95,
    fit_options: Mapping[str, object] | None = None,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Cross-validate a model: predict each fold's readings from the other folds, and score them.

    `stgp.evaluation.compare` summarises the result, and `stgp.plots.calibration` plots it.

    Parameters
    ----------
    model : model
        The model, such as a `stgp.DNNGP`, and not a fit.
    data : pandas.DataFrame
        The training table, as for the model's `fit`.
    by : str, default "stations"
        What each fold holds out:

        - `"stations"`: stations at random. It tests maps and cohorts inside the network.
        - `"blocks"`: a spatial block, which is a compact group of stations. It tests prediction far
          from any monitor.
        - `"days"`: runs of `run` times, which start on different days at each station. It tests the
          filling of gaps.
        - `"outages"`: the last `run` times of some stations, while the others go on. A station with
          no more times than that is never held out.
        - `"forecast"`: one of the last runs of `run` times, which is predicted from everything
          before it.
        - `"rows"`: rows at random. It tests the filling of single gaps, and flatters any other use.
        - The name of a column: the rows that share a label. Rows without a label are never held
          out.
    folds : int or None, default 5
        The number of folds, at least 2. None leaves out one station, run or row at a time. If `by`
        is a column, its labels set the number.
    run : int, default 7
        The number of distinct times in a run.
    refit : bool, default True
        Whether to fit each fold from scratch. False is faster: it fits once to all the rows and
        keeps the covariance parameters, which have therefore seen the held-out readings. The
        coefficients, station intercepts and fields are still estimated without them.
    draws : int, default 500
        The number of predictive draws for each reading, at least 2.
    level : float, default 0.95
        The probability of the equal-tailed interval, between 0 and 1.
    fit_options : dict, optional
        Further arguments of the model's `fit`, such as `{"sampler": "mode"}`.
    seed : int, default 0
        The seed of the folds, the fits and the predictions. Give all the models that you will
        compare the same one.
    progress : bool, default True
        Whether to show a progress bar.
    executor : concurrent.futures.Executor, optional
        Runs the folds in parallel, each on one device. A `ProcessPoolExecutor` has to spawn its
        processes, and not fork them.

    Returns
    -------
    pandas.DataFrame
        A row for each reading that was held out, on the index of `data`, in the data's units:

        - `fold` and `observed`: the fold's label, and the reading.
        - `mean`, `sd`, `lower` and `upper`: the predictive mean, standard deviation and interval.
        - `crps` and `interval_score`: as in `Prediction.score`.
        - `pit`: the probability integral transform, or share of the draws below the reading.
        - `converged`: whether the fold's fit converged.
        - `censored` and `covered`, if any reading is censored: whether this one is, and the
          probability that its interval holds it.
        - `pollutant`, for a `stgp.MultiPollutant`.

        A `stgp.MultiSource` is scored on its outdoor readings only.

    Raises
    ------
    TypeError
        If `model` is not a model, or `executor` is not an executor.
    ValueError
        If `by` is unknown, needs a time that the model lacks, or cannot give that many folds. If a
        fold cannot be left out, as when it holds all the rows of a factor's level. If `fit_options`
        has a checkpoint and `refit` is True. And if the model's `fit` refuses the table.

    Warns
    -----
    ConvergenceWarning
        If any fold's fit did not converge.
    ExtrapolationWarning
        If a fold's covariates lie far outside those of the other folds.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=12)
    >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
    >>> result = stgp.evaluation.cross_validate(
    ...     model, table, by="days", run=3, folds=2, refit=False, progress=False
    ... )
    >>> sorted(result["fold"].unique().tolist())
    [0, 1]
    >>> scores = stgp.evaluation.compare({"regression": result})
    >>> list(scores.columns[:4])
    ['rmse', 'rmse_se', 'crps', 'crps_se']
    """
    if not isinstance(model, Model):
        raise TypeError(f"Pass a model, such as stgp.DNNGP(...), not a {type(model).__name__}.")
    check_whole("draws", draws, 2)
    check_whole("seed", seed, 0)
    if folds is not None:
        check_whole("folds", folds, 2)
    scores.check_level(level)
    check_executor(executor)
    if refit and (fit_options or {}).get("checkpoint") is not None:
        raise ValueError("The folds cannot share a checkpoint. Take it out of fit_options.")
    once = Once()
    with collected() as notes:
        model, data = placed(model, data)
        trained = train(model, data)
    data = data[~np.isnan(numbers(data[trained.response], allow_missing=True))]
    # Stations are merged once, so that every fold knows them by the same coordinates.
    places = trained.encoder.space.read(trained.encoder.table)
    data = trained.encoder.space.moved(data, places)
    parts = list(split(trained, data, by, folds, run, seed))
    options = {"seed": seed, "progress": False, **(fit_options or {})}
    for_folds = with_lonlat(model, trained.encoder.space.lonlat)
    for label, held, hidden in parts if refit else ():  # Find a bad fold before any long work.
        try:
            with collected():  # The fold's fit will say the same.
                rest = train(for_folds, data[~hidden])
                rest.form.check_rows(data[held], "response")
        except ValueError as error:
            raise ValueError(f"Fold {label!r} cannot be left out. {error}") from error
    values = numbers(data[trained.response])
    readings = Readings.of(values, trained.censoring.find(data, values), places)
    once.warn(notes + [(note, UserWarning) for note in describe_suspects(trained, data)])
    warn_of_covariates(trained.encoder, data, by, parts)
    with collected() as notes:
        whole = None if refit else _fit(model, data, options | {"progress": progress})
    once.warn(notes)
    options.pop("checkpoint", None)
    job = _Job(
        for_folds, data, whole, options, draws, level, readings, trained.form.grouping.reading
    )
    tables = {}
    tasks = [(number, *part, seed + number) for number, part in enumerate(parts)]
    with Progress(progress).bar("Cross-validating", total=len(parts), unit="folds") as bar:
        for number, table, notes in run_tasks(job.score, tasks, executor):
            once.warn(notes, f"In fold {parts[number][0]}, and perhaps others: ")
            tables[number] = table
            bar.update()
    order = np.argsort(np.concatenate([np.flatnonzero(parts[number][1]) for number in tables]))
    result = pd.concat(tables.values()).iloc[order]
    short = result["fold"][~result["converged"]].unique().tolist()
    if short and options.get("sampler") != "mode":
        warn_of_convergence(f"The folds {short} did not converge. Fit one by itself to see why.")
    return result


class _Job(NamedTuple):
    """All that a worker needs to score a fold. `whole` is the fit to all rows, if it is kept."""

    model: Model
    data: pd.DataFrame
    whole: Fit | None
    options: dict[str, Any]
    draws: int
    level: float
    readings: Readings
    reading: np.ndarray  # Of each row.

    def score(
        self, number: int, label: Hashable, held: np.ndarray, hidden: np.ndarray, seed: int
    ) -> tuple[int, pd.DataFrame, Notes]:
        """Return the fold's number, its scores and its warnings, which a worker cannot show."""
        whole = self.whole
        with collected() as notes:
            fit = None if whole is None else _without(whole, hidden, seed)
            if fit is None:
                model = self.model if whole is None else _fixed(whole)
                fit = _fit(model, self.data[~hidden], self.options)
            prediction = self._predict(fit, held, seed)
        table = scored_rows(prediction, self.readings.take(held), self.level, seed)
        table.insert(0, "fold", [label] * len(table))
        if (labels := rows_of(prediction).pollutants()) is not None:
            table.insert(1, "pollutant", labels.astype(str).to_numpy())
        if self.readings.below.any():
            table["censored"] = self.readings.below[held]
        else:
            del table["covered"]
        table["converged"] = fit.converged and (whole is None or whole.converged)
        # Far covariates were reported before any fit, and far places and times are meant.
        return number, table, [note for note in notes if note[1] is not ExtrapolationWarning]

    def _predict(self, fit: Fit, held: np.ndarray, seed: int) -> Prediction:
        """Predict the held-out rows. A reading with several rows is scored in its first."""
        rows = np.isin(self.reading, self.reading[held])
        if rows.sum() == held.sum():
            return fit.predict(self.data[held], draws=self.draws, seed=seed, progress=False)
        trained, (posterior, chosen) = trained_of(fit), whole_draws(tree_of(fit), self.draws)
        key, quiet, table = jax.random.key(seed), Progress(False), self.data[rows]
        stream = trained.stream(table, posterior, chosen, kind=READINGS, key=key, progress=quiet)
        values = stream.whole()[:, held[rows]]
        return Prediction(values, self.data[held], trained.response, trained.axes)


def _fit(model: Model, data: pd.DataFrame, options: dict[str, Any]) -> Fit:
    fit = model.fit(data, **options)
    if not fit.complete:  # Ctrl-C is meant for all the folds.
        raise KeyboardInterrupt
    return fit


def _without(fit: Fit, hidden: np.ndarray, seed: int) -> Fit | None:
    found = trained_of(fit).without(
        hidden, arrays_of(tree_of(fit), "posterior"), jax.random.key(seed)
    )
    if found is None:
        return None
    old = tree_of(fit)["posterior"].to_dataset()
    sites = {name: (values.dims, found[1][name]) for name, values in by_site(old).items()}
    posterior = to_dataset(sites, {"draw": old["draw"]}, old.attrs)
    return Fit(xr.DataTree.from_dict({"posterior": posterior}), found[0])


def _fixed(fit: Fit) -> Model:
    """Return the model with its covariance parameters held at their posterior medians."""
    posterior = arrays_of(tree_of(fit), "posterior")
    names = trained_of(fit).form.covariance_parameters()
    return with_fixed(fit.model, {name: float(np.median(posterior[name])) for name in names})


def compare(results: Mapping[Label, pd.DataFrame]) -> pd.DataFrame:
    """Tabulate the scores of cross-validated models, with the best first.

    Judge a difference between two models by `crps_gap` and its paired standard error. The standard
    errors come from the jackknife over folds, so they are rough with few folds, and too small if
    the folds' errors are correlated.

    Parameters
    ----------
    results : dict
        Maps a label for each model to its table from `stgp.evaluation.cross_validate`. All must
        have the same readings and folds.

    Returns
    -------
    pandas.DataFrame
        A row for each label, sorted by `crps`. `rmse`, `crps`, `coverage`, `width` and `bias` are
        as in `Prediction.score`. `crps_gap` is the excess of `crps` over the best model's, and
        `converged` says whether all the folds' fits converged. `rmse`, `crps`, `crps_gap` and
        `coverage` are each followed by a standard error, such as `rmse_se`. Several pollutants are
        compared one by one, and `pollutant` then comes first in the index.

    Raises
    ------
    TypeError
        If `results` is not a dict of tables, or is empty.
    ValueError
        If the tables differ in their readings, folds or pollutants, lack a column, or have only one
        fold.

    Warns
    -----
    UserWarning
        If only some of the results treat detection limits as censored readings.
    """
    if not (isinstance(results, Mapping) and results):
        raise TypeError("results must be a dict from labels to the tables of cross_validate.")
    for table in results.values():
        require_result(table, "stgp.evaluation.cross_validate")
        require_columns(table, ["fold", "observed", "mean", "lower", "upper", "crps", "converged"])
    names = [set(table.get("pollutant", [])) for table in results.values()]
    if len(pollutants := sorted(set().union(*names))) > 1:
        if any(own != set(pollutants) for own in names):
            raise ValueError(
                f"Only some results have the pollutants {pollutants}. Keep the rows of one in each."
            )
        each = {
            name: compare({k: table[table["pollutant"] == name] for k, table in results.items()})
            for name in pollutants
        }
        return pd.concat(each, names=["pollutant"])
    best, rows = min(results.values(), key=lambda table: table["crps"].mean()), {}
    fold = pd.factorize(best["fold"])[0]
    if fold.max() < 1:
        raise ValueError("A standard error needs two or more folds. Pass all the rows.")

    plain = [label for label, table in results.items() if "censored" not in table]
    if 0 < len(plain) < len(results):
        warn(
            f"The results {plain} take detection limits for readings, and the others do not, "
            "so their scores cannot be compared. Give the flags' column the response's name "
            "with '_censored' after it, which all models are scored by."
        )

    def jackknife(values: ArrayLike, power: float = 1.0) -> tuple[float, float]:
        totals, counts = np.bincount(fold, np.asarray(values, float)), np.bincount(fold)
        others = ((totals.sum() - totals) / (counts.sum() - counts)) ** power
        return (totals.sum() / counts.sum()) ** power, np.sqrt((len(counts) - 1) * others.var())

    for label, table in results.items():
        if not table[["fold", "observed"]].equals(best[["fold", "observed"]]):
            raise ValueError(
                f"The result {label!r} has other readings or folds than the rest. Cross-validate "
                "all the models with one table, by, folds and seed."
            )
        estimates = {
            "rmse": jackknife((table["mean"] - table["observed"]) ** 2, 0.5),
            "crps": jackknife(table["crps"]),
            "crps_gap": jackknife(table["crps"].to_numpy() - best["crps"].to_numpy()),
            "coverage": jackknife(scores.covered(table)),
        }
        rows[label] = {
            k + end: v
            for k, pair in estimates.items()
            for end, v in zip(("", "_se"), pair, strict=True)
        }
        rows[label] |= scores.overall(table)[["width", "bias"]].to_dict()
        rows[label]["converged"] = bool(table["converged"].all())
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("crps")
