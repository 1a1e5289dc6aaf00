"""Cross-validation gives each warning once, wherever its folds run."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import stgp
from stgp._warnings import collected
from stgp.evaluation.folds import split
from stgp.evaluation.notes import warn_of_covariates

RNG = np.random.default_rng(4)
TABLE = pd.DataFrame(RNG.random((48, 4)), columns=["x", "y", "heat", "v"])
TABLE = TABLE.assign(t=np.arange(48), part=np.arange(48) % 3)
MODEL = stgp.Regression("v ~ heat + x", coords=("x", "y"), time="t", priors={"nugget": 0.1})


def said(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stgp.evaluation.cross_validate(MODEL, table, draws=10, progress=False, **options)
    return [note for note in caught if issubclass(note.category, UserWarning)]


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    ("pool", "refit"),
    [
        (None, True),
        (None, False),
        (lambda: ThreadPoolExecutor(1), True),
        pytest.param(processes, True, marks=pytest.mark.slow),
    ],
)
def test_far_covariates_and_codes_are_each_reported_once(pool, refit):
    table = TABLE.assign(heat=TABLE["heat"].mask(TABLE.index < 2, -999.0))
    executor = pool and pool()
    notes = said(table, by="part", refit=refit, executor=executor)
    if executor:
        executor.shutdown()
    (code,) = (str(note.message) for note in notes if note.category is UserWarning)
    assert code.startswith("Column 'heat' holds -999 in 2 rows (0, 1)")
    (far,) = (str(note.message) for note in notes if note.category is stgp.ExtrapolationWarning)
    assert far.startswith("In fold 0: Column 'heat' holds -999 in row 0,")
    assert far.endswith("Likewise in fold 1.")
    assert {note.filename for note in notes} == {__file__}


def test_merged_stations_are_reported_once():
    x, y = (np.tile(TABLE[name][:6], 8) * 1e5 for name in "xy")
    table = TABLE.assign(x=x, y=y)
    table.loc[24:, ["x", "y"]] = table.loc[24:, ["x", "y"]].round(1)
    (note,) = said(table, by="part")
    assert "only by rounding" in str(note.message)
    assert "in 24 rows" in str(note.message)


def test_one_fold_in_other_units_is_named():
    (note,) = said(TABLE.assign(heat=TABLE["heat"] + 273 * (TABLE["part"] == 2)), by="part")
    assert str(note.message).startswith("In fold 2: Column 'heat' lies far outside")


@pytest.mark.parametrize("by", ["blocks", "forecast"])
def test_far_places_and_times_are_no_alarm(by):
    apart = TABLE.assign(
        x=TABLE["x"] + 50 * (TABLE["t"] % 2), t=TABLE["t"] + 900 * (TABLE["t"] > 31)
    )
    assert not said(apart, by=by, folds=2, run=16)


@pytest.mark.parametrize(
    ("by", "heat", "count"),
    [
        ("blocks", lambda t: t["x"] ** 2, 0),
        ("blocks", lambda t: t["x"] ** 2 * np.where(t["x"] > 7, 1000, 1), 1),
        ("blocks", lambda t: t["heat"] + 5 * (t["x"] > 7), 1),
        ("forecast", lambda t: t["t"] ** 2, 0),
        ("forecast", lambda t: t["heat"] + 5 * (t["t"] > 40), 1),
    ],
)
def test_covariates_that_stand_for_place_or_time_are_only_reported_if_gross(by, heat, count):
    table = TABLE.assign(x=1 + TABLE["t"] % 8, y=0.0).assign(heat=heat)
    trained = MODEL._train(MODEL._encode(table, None))
    with collected() as notes:
        warn_of_covariates(trained.encoder, table, by, split(trained, table, by, 2, 16, 0))
    assert len(notes) == count
