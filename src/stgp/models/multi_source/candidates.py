"""Cross-validate the eight candidate models of Bliznyuk et al. (2014), section 4.2.

A fold's readings are hidden and not removed, so all folds share one compiled program. Only their
places and days remain in view: they can hold a knot.
"""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from stgp.data.checks import numbers, refuse_rows, require_columns
from stgp.data.encoder import Encoder
from stgp.engine.search import optimize
from stgp.inference.mode import Laplace
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.inference.search import Stage
from stgp.inference.target import Target
from stgp.models.multi_source.columns import Columns
from stgp.models.multi_source.exact import eta_program
from stgp.models.multi_source.form import MultiSourceForm
from stgp.models.multi_source.program import AGGREGATE, OUTDOOR
from stgp.results.scores import scoring_rule
from stgp.solvers.points import distinct_sites

_DRAWS = 300  # For the variance of a predicted eta. Its mean is exact.


def read_folds(
    data: pd.DataFrame, encoder: Encoder, columns: Columns, folds: int | str
) -> np.ndarray:
    """Return each training row's fold, or -1 if it is never held out."""
    outdoor = columns.kinds(encoder.table) == OUTDOOR
    site = distinct_sites(encoder.training_rows().coords)[1]
    if isinstance(folds, str):
        require_columns(data, [folds])
        column = data[folds][
            ~np.isnan(numbers(data[encoder.design.formula.response], allow_missing=True))
        ]
        fold = pd.factorize(column)[0]
        if not (outdoor & (fold >= 0)).any():
            raise ValueError(f"Column {folds!r} is missing in all outdoor rows. Label some sites.")
        at_site = np.full(site.max() + 1, -1)
        np.maximum.at(at_site, site, fold)
        split = (fold != at_site[site]) & (outdoor | (fold >= 0))
        refuse_rows(column, split, "splits a place between folds", "Give each place one label.")
        return at_site[site]
    check_whole("folds", folds, 2)
    counts, loads = np.bincount(site, outdoor), np.zeros(folds)
    if np.count_nonzero(counts) < folds:
        raise ValueError(f"{np.count_nonzero(counts)} outdoor sites cannot make {folds} folds.")
    dealt = np.empty(len(counts), int)
    for index in np.argsort(-counts, kind="stable"):  # The longest records first, to balance them.
        dealt[index] = loads.argmin()
        loads[dealt[index]] += counts[index]
    return np.where(counts > 0, dealt, -1)[site]


def compare(
    build: Callable[[bool, bool], MultiSourceForm],
    interactions: list[bool],
    fold: np.ndarray,
    seed: int,
    progress: Progress,
) -> pd.DataFrame:
    candidates, tables = list(itertools.product([False, True], interactions)), {}
    with progress.bar("Fitting", total=len(candidates), unit="models") as bar:
        for candidate in candidates:
            tables[candidate] = score_folds(build(*candidate), fold, seed)
            bar.update()
    names = ["short_range", "interaction"]
    return pd.concat(tables, names=names).groupby([*names, "multi_day"]).mean()


def score_folds(form: MultiSourceForm, fold: np.ndarray, seed: int) -> pd.DataFrame:
    """Score each fold's outdoor readings, without the multi-day readings and with them."""
    (_, first, outdoor), kind, rows = form.grouping, form.kind, {}
    with threadpool_limits(1, "blas"):
        for label in np.unique(fold[(fold >= 0) & outdoor]):
            hidden, start = fold[first] == label, None
            held = hidden & (kind == OUTDOOR)
            for multi_day in [False, True][: 1 + (AGGREGATE in kind)]:
                seen = ~hidden & (multi_day | (kind != AGGREGATE))
                start, eta, noise = _predict_eta(form, seen, start, seed)
                if not multi_day and form.table.point is not None:
                    form.expand_about(eta[0])
                mean, *draws = eta[:, first[held]]
                sd = np.sqrt(np.mean((draws - mean) ** 2, axis=0) + noise[held])
                rows[multi_day, label] = _scores(form.encoder.y[first[held]], mean, sd)
    return pd.DataFrame(rows).T.rename_axis(["multi_day", "fold"])


def _predict_eta(
    form: MultiSourceForm, seen: np.ndarray, start: Laplace | None, seed: int
) -> tuple[Laplace, np.ndarray, np.ndarray]:
    """Return the mode, each row's eta (its mean, and then draws), and the readings' noise."""
    data = form.exact_data()
    data = data._replace(inputs=form.seeing(data.inputs, seen))
    target, mode = optimize(data.inputs, start, Progress(False), Stage(tolerance=0.1))
    whites = np.random.default_rng(seed).normal(size=(1 + _DRAWS, data.whites))
    whites[0] = 0.0
    drawing = Target(eta_program, (data, whites), target.layout)
    found = drawing.values(mode.position, ["levels", "noise"])
    return mode, found["levels"], found["noise"]


def _scores(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    lower, upper = mean + ndtri(0.025) * sd, mean + ndtri(0.975) * sd
    return {
        "mspe": np.mean((y - mean) ** 2),
        "correlation": np.corrcoef(y, mean)[0, 1],
        "coverage": np.mean((lower <= y) & (y <= upper)),
        "width": np.mean(upper - lower),
        "interval_score": np.mean(scoring_rule("interval_score", y, lower, upper, 0.05)),
        "crps": np.mean(scoring_rule("crps_normal", y, mean, sd)),
        "log_score": -np.mean(np.log(2 * np.pi * sd**2) + ((y - mean) / sd) ** 2) / 2,
    }
