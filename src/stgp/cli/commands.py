"""The commands. Each returns whether it succeeded, which for most means that the fit converged.

Their arguments and help are in `arguments.py`.
"""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import stgp.models
from stgp.cli.choices import FIGURES
from stgp.cli.files import (
    rasters,
    read_covariates,
    read_data,
    refuse_overwriting,
    with_results,
    write_table,
)
from stgp.cli.maps import read_polygons, require_writer, write_prediction
from stgp.cli.models import build_model
from stgp.cli.saving import save_fit, try_writing
from stgp.data.geo.placing import in_space
from stgp.doctor import run_doctor
from stgp.evaluation import compare, cross_validate
from stgp.results import Fit, Prediction
from stgp.results.batches import check_finite
from stgp.results.prediction import rows_of
from stgp.results.scores import check_level
from stgp.workflow.model import Model, column_names
from stgp.workflow.trained import trained_of


def fit(options: Namespace) -> bool:
    model, table = _model_and_table(options)
    running = {"seed": options.seed, "progress": not options.quiet}
    result = model.fit(table, **_sampling(options), **running, checkpoint=options.checkpoint)
    save_fit(result, options.output)
    print(f"{_formatted(result.summary())}\nSaved the fit to {options.output}.")
    if not result.complete:
        raise KeyboardInterrupt
    return _has_converged(result)


def predict(options: Namespace) -> bool:
    result, groups = _fit_to_predict(options), options.by or []
    polygons, response = read_polygons(options), trained_of(result).response
    own = {name: getattr(options, name) for name in ("draws", "kind", "seed")}
    own["progress"] = not options.quiet
    if options.weights and not (groups or options.polygons):
        raise ValueError("--weights is for the averages of --by or --polygons. Give one of those.")
    if options.grid:
        if options.raster or options.distance:
            raise ValueError("--raster and --distance add to a table. Repeat --grid NAME=FILE.")
        prediction = result.predict(rasters(options.grid), times=_times(options.times), **own)
    else:
        others = [*groups, *filter(None, [options.weights])]
        table = read_data(options, result.model, *others, clock=trained_of(result).encoder.clock)
        columns = list(in_space(table, trained_of(result).encoder.space)[0]) if groups else []
        if absent := [name for name in groups if name not in columns]:
            raise ValueError(f"--by names {absent[0]!r}, but the table has only {list(table)}.")
        prediction = result.predict(table, times=options.times, **own)
        has_readings = response in table and table[response].dtype.kind in "iuf"
        is_by_row = len(rows_of(prediction).table) == len(table)
        if has_readings and options.kind == "response" and is_by_row:
            _print_scores(prediction, response, options.level)
    if by := [polygons] * (polygons is not None) + groups:
        prediction = prediction.aggregate(by, weights=options.weights)
    return _finish(result, prediction, options)


def cohort(options: Namespace) -> bool:
    result = _fit_to_predict(options)
    names = ("by", "start", "end", "weights", "statistic", "k", "limit", "draws", "kind", "seed")
    own = {name: getattr(options, name) for name in names}
    columns = [*options.by, options.start, options.end, *filter(None, [options.weights])]
    people, lags = read_data(options, result.model, *columns), options.lags or [0]
    own |= {"lags": lags if len(lags) > 1 else lags[0], "progress": not options.quiet}
    exposures = result.cohort(people, covariates=read_covariates(options, result.model), **own)
    return _finish(result, exposures, options)


def _fit_to_predict(options: Namespace) -> Fit:
    """Check the options that need no work, and then open the saved fit."""
    refuse_overwriting(options)
    try_writing(options.output)
    require_writer(options.output)
    check_level(options.level)
    check_finite("--threshold", options.threshold or 0)
    return stgp.models.load(options.fit)


def _times(texts: list[str] | None) -> pd.Series | None:
    if texts is None:
        return None
    numbers = pd.to_numeric(column := pd.Series(texts), errors="coerce")
    return column if numbers.isna().any() else numbers


def _finish(result: Fit, prediction: Prediction, options: Namespace) -> bool:
    write_prediction(prediction, options)
    if not _has_converged(result):
        print(f"stgp: warning: The fit in {options.fit} has not converged.", file=sys.stderr)
    return _has_converged(result)


def cv(options: Namespace) -> bool:
    model, table = _model_and_table(options, options.by)
    own = {"by": options.by, "folds": options.folds, "refit": not options.no_refit}
    own["run"] = options.run
    running = {"seed": options.seed, "progress": not options.quiet}
    rows = cross_validate(model, table, **own, fit_options=_sampling(options), **running)
    if options.output:
        write_table(with_results(table.loc[rows.index], rows), options.output)
    print(compare({options.model: rows}).to_string(float_format="{:.3g}".format))
    return bool(rows["converged"].all()) or options.sampler == "mode"


def summary(options: Namespace) -> bool:
    result = stgp.models.load(options.fit)
    table = result.summary(options.level)
    print(f"{result!r}\n\n{result.describe(options.level)!r}\n\n{_formatted(table)}")
    if options.output:
        write_table(table.reset_index(), options.output)
    return _has_converged(result)


def check(options: Namespace) -> bool:
    refuse_overwriting(options)
    try_writing(options.output)
    verdict = stgp.models.load(options.fit).check(seed=options.seed, progress=not options.quiet)
    print(verdict)
    if options.output:
        write_table(verdict.table.reset_index(), options.output)
    return verdict.passed


def effects(options: Namespace) -> bool:
    refuse_overwriting(options)
    try_writing(options.output)
    result = stgp.models.load(options.fit)
    if options.output.suffix.lower() in FIGURES:
        from stgp.plots import effects as draw  # Matplotlib is slow to import.

        draw(result, options.term, level=options.level).savefig(options.output, dpi=150)
    elif len(options.term or ()) == 1:
        effect = result.effect(options.term[0], progress=False)
        write_table(
            with_results(rows_of(effect).table, effect.summary(options.level)), options.output
        )
    else:
        raise ValueError("A table holds one term. Give --term once, or write a figure.")
    print(f"Wrote {options.output}.")
    return _has_converged(result)


def doctor(options: Namespace) -> bool:
    return run_doctor()


def demo(options: Namespace) -> bool:
    from stgp.demo import run_demo  # Matplotlib is slow to import.

    try_writing(options.output)
    return run_demo(options.output, options.seed)


def _model_and_table(options: Namespace, *others: str) -> tuple[Model, pd.DataFrame]:
    refuse_overwriting(options)
    try_writing(options.output)
    model = build_model(options)
    table, flag = read_data(options, model, *others), f"{column_names(model)[0]}_censored"
    if flag in table and options.model == "dnngp":
        model = build_model(options, censored=flag)
    return model, table


def _print_scores(prediction: Prediction, response: str, level: float) -> None:
    rows = rows_of(prediction)
    parts = {"": rows.table[response]}
    if (labels := rows.pollutants()) is not None:
        parts = {f" of {name}": parts[""].where(labels == name) for name in labels.unique()}
    for which, observed in parts.items():
        if observed.notna().any():
            scores, below = prediction.score(observed, level), rows.readings(observed).below.sum()
            limits = f", of which {below:,} are below a limit" * bool(below)
            print(f"Scores on {scores.name}{which}{limits}")
            print(scores.to_string(float_format="{:.4g}".format))


def _sampling(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("chains", "draws", "target_ess", "sampler")}


def _has_converged(result: Fit) -> bool:
    """Whether the fit converged. A fit at the mode has no chains, and so always counts."""
    return result.converged or result.sampler == "mode"


def _formatted(table: pd.DataFrame) -> str:
    formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format}
    return table.to_string(float_format="{:.3g}".format, formatters=formats, index_names=False)
