"""Cross-validate any model, and compare the results."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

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
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Predict each fold's readings from the others. `compare` summarises the result.

    Parameters
    ----------
    by
        ``"rows"`` or ``"stations"`` at random, compact spatial ``"blocks"``, runs of ``"days"`` at
        each station, ``"outages"`` in which stations lose the last run of their record while the
        others go on, a ``"forecast"`` of each of the last runs from all before it, or a column of
        fold labels.
    folds
        How many. None leaves out one row, station or run at a time. A column sets its own.
    run
        The number of distinct times in a run.
    refit
        False estimates the covariance parameters once, from all the rows, and keeps them.
    fit_options
        Further arguments of ``model.fit``, such as ``{"sampler": "mode"}``.
    executor
        Runs the folds side by side, each on one device.

    Returns
    -------
    A row for each reading that was held out, on the index of `data`: its `fold`, the value
    `observed`, the predictive `mean`, `sd`, `lower` and `upper`, its `crps`, `interval_score` and
    `pit` (the share of draws below it), and whether the fit `converged`. If any reading is
    `censored`, that column says which, and `covered` is the chance that its interval holds it.
    A `stgp.MultiPollutant` adds the `pollutant`.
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
    parts, options = list(split(trained, data, by, folds, run, seed)), {"seed": seed}
    options |= {"progress": False, **(fit_options or {})}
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
        self, number: int, label: Any, held: np.ndarray, hidden: np.ndarray, seed: int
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
        """A reading with several rows is scored in its first."""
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


def compare(results: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Return a row of scores for each result of `cross_validate`, the lowest CRPS first.

    `rmse`, `crps` and `coverage` have standard errors (`_se`), by the jackknife over folds.
    `crps_gap` is the excess over the best, whose paired error is the one to judge a difference by.
    Several pollutants are compared one by one, and are then the first level of the index.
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

    def jackknife(values: Any, power: float = 1.0) -> tuple[float, float]:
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
