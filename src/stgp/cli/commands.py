"""The commands. Each returns whether its fits converged. `arguments.py` has their help."""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

import stgp.models
from stgp.cli.choices import FIGURES
from stgp.cli.files import read_data, refuse_overwriting, write_table
from stgp.cli.models import build_model
from stgp.cli.saving import save_fit, try_writing
from stgp.doctor import run_doctor
from stgp.evaluation import compare, cross_validate
from stgp.results import Fit, Prediction
from stgp.results.blocks import check_finite
from stgp.results.prediction import rows_of
from stgp.results.scores import check_level
from stgp.workflow.model import Model, column_names
from stgp.workflow.trained import trained_of


def fit(options: Any) -> bool:
    model, table = _model_and_table(options)
    running = {"seed": options.seed, "progress": not options.quiet}
    result = model.fit(table, **_sampling(options), **running, checkpoint=options.checkpoint)
    save_fit(result, options.output)
    print(f"{_formatted(result.summary())}\nSaved the fit to {options.output}.")
    if not result.complete:
        raise KeyboardInterrupt
    return _is_sound(result)


def predict(options: Any) -> bool:
    refuse_overwriting(options)
    try_writing(options.output)
    check_level(options.level)
    check_finite("--threshold", options.threshold or 0)
    result, groups = stgp.models.load(options.fit), options.by or []
    table, response = read_data(options, result.model, *groups), trained_of(result).response
    if absent := [name for name in groups if name not in table]:
        raise ValueError(f"--by names {absent[0]!r}, but the table has only {list(table)}.")
    own = {name: getattr(options, name) for name in ("draws", "kind", "seed")}
    prediction = result.predict(table, **own, progress=not options.quiet)
    has_readings = response in table and table[response].dtype.kind in "iuf"
    if has_readings and options.kind == "response" and len(rows_of(prediction).table) == len(table):
        _print_scores(prediction, response, options.level)
    prediction = prediction.aggregate(groups) if groups else prediction
    rows = rows_of(prediction).table
    shown = {"level": options.level, "threshold": options.threshold}
    if options.output.suffix.lower() == ".nc":
        prediction.to_netcdf(options.output, **shown)
    else:
        write_table(_beside(rows, prediction.summary(**shown)), options.output)
    print(f"Wrote {len(rows):,} predictions to {options.output}.")
    if not _is_sound(result):
        print(f"stgp: warning: The fit in {options.fit} has not converged.", file=sys.stderr)
    return _is_sound(result)


def cv(options: Any) -> bool:
    model, table = _model_and_table(options, options.by)
    own = {"by": options.by, "folds": options.folds, "refit": not options.no_refit}
    own["run"] = options.run
    running = {"seed": options.seed, "progress": not options.quiet}
    rows = cross_validate(model, table, **own, fit_options=_sampling(options), **running)
    if options.output:
        write_table(_beside(table.loc[rows.index], rows), options.output)
    print(compare({options.model: rows}).to_string(float_format="{:.3g}".format))
    return bool(rows["converged"].all()) or options.sampler == "mode"


def summary(options: Any) -> bool:
    result = stgp.models.load(options.fit)
    table = result.summary(options.level)
    print(f"{result!r}\n\n{result.describe(options.level)!r}\n\n{_formatted(table)}")
    if options.output:
        write_table(table.reset_index(), options.output)
    return _is_sound(result)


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
        write_table(_beside(rows_of(effect).table, effect.summary(options.level)), options.output)
    else:
        raise ValueError("A table holds one term. Give --term once, or write a figure.")
    print(f"Wrote {options.output}.")
    return _is_sound(result)


def doctor(options: Namespace) -> bool:
    return run_doctor()


def demo(options: Any) -> bool:
    from stgp.demo import run_demo  # Matplotlib is slow to import.

    try_writing(options.output)
    return run_demo(options.output, options.seed)


def _model_and_table(options: Any, *others: str) -> tuple[Model, pd.DataFrame]:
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


def _sampling(options: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("chains", "draws", "target_ess", "sampler")}


def _is_sound(result: Fit) -> bool:
    return result.converged or result.sampler == "mode"


def _beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Join by position. A column of the input that has a result's name gets a prefix."""
    table = table.rename(columns={name: f"input_{name}" for name in results})
    return pd.concat([part.reset_index(drop=True) for part in (table, results)], axis=1)


def _formatted(table: pd.DataFrame) -> str:
    formats: Any = {"r_hat": "{:.3f}".format} | dict.fromkeys(
        ["ess_bulk", "ess_tail"], "{:.0f}".format
    )
    return table.to_string(float_format="{:.3g}".format, formatters=formats, index_names=False)
