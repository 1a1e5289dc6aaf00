"""What separate calls of predict and cohort share, and what they do not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.programs import varying_slope

import stgp
from stgp.kernels import Gneiting, StationEffect

FIXTURES = Path(__file__).with_name("fixtures")
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(np.repeat(RNG.random((6, 2)), 8, axis=0), columns=["x", "y"])
TABLE = TABLE.assign(t=np.tile(np.arange(8), 6), z=RNG.normal(size=48), v=RNG.normal(size=48))
PLACES = {"coords": ("x", "y"), "time": "t"}
KNOWN = {"Intercept": 0.0, "z": 2.0, "nugget": 1.0}
ROW = pd.DataFrame({"x": [0.5], "y": 0.5, "t": 3, "z": 0.0})


def drawn(fit, new, **options):
    return fit.predict(new, progress=False, **options).draws.to_numpy()


def correlation(one, other):
    return np.corrcoef(np.ravel(one), np.ravel(other))[0, 1]


def regress(table):
    model = stgp.Regression("v ~ z", **PLACES, priors={"z": 2.0, "nugget": 1.0})
    return model.fit(table, progress=False)


@pytest.fixture(scope="module")
def regression():
    return regress(TABLE)


@pytest.fixture(
    scope="module",
    params=["DNNGP", pytest.param("ExactGP", marks=pytest.mark.slow)],
)
def process(request):
    """Its field forgets a day at once, and is as large as the noise and the stations' levels."""
    kernel = Gneiting(1.0, 1e3, 1e6, 0.0, time_tail=1.0) + StationEffect(1.0)
    own = {"neighbors": 2} if request.param == "DNNGP" else {}
    model = getattr(stgp, request.param)("v ~ z", **PLACES, kernel=kernel, priors=KNOWN, **own)
    return model.fit(TABLE, progress=False)


@pytest.mark.parametrize("change", [{"t": 4}, {"x": 0.6}, {"z": 0.01}])
@pytest.mark.parametrize("seed", [0, 7])
def test_other_rows_get_other_noise(regression, change, seed):
    draws = [drawn(regression, new, seed=seed) for new in (ROW, ROW.assign(**change))]
    assert abs(correlation(*draws)) < 0.2


def test_fits_to_other_readings_get_other_noise(regression):
    assert abs(correlation(drawn(regression, ROW), drawn(regress(TABLE[::-1]), ROW))) < 0.2


def test_the_same_rows_get_the_same_draws_however_they_are_held(regression, tmp_path):
    regression.save(tmp_path / "fit.nc")
    other = TABLE.set_axis(TABLE.index[::-1]).assign(
        v=np.nan, note="a", t=TABLE["t"].to_numpy(float)
    )
    again = drawn(stgp.load(tmp_path / "fit.nc"), other[other.columns[::-1]])
    np.testing.assert_array_equal(again, drawn(regression, TABLE))
    assert not np.isin(drawn(regression, TABLE, seed=1), again).any()


@pytest.mark.parametrize(
    ("change", "shared"), [({"t": 4}, 1 / 3), ({"z": 1.0}, 2 / 3), ({"x": 0.6}, 0.0)]
)
def test_calls_are_as_correlated_as_the_rows_of_one(process, change, shared):
    draws = [drawn(process, new, draws=1000) for new in (ROW, ROW.assign(**change))]
    assert correlation(*draws) == pytest.approx(shared, abs=0.1)


@pytest.mark.slow
def test_a_mean_of_daily_calls_is_as_uncertain_as_that_of_one(process):
    days = [ROW.assign(t=day) for day in range(4)]
    for draws in (
        np.hstack([drawn(process, day) for day in days]),
        drawn(process, pd.concat(days)),
    ):
        assert draws.mean(axis=1).var() == pytest.approx(1 + 2 / 4, rel=0.2)


@pytest.mark.slow
def test_the_parts_of_a_cohort_are_independent(process):
    people = ROW.drop(columns="t").assign(person=1, start=3, end=3)
    parts = (people, people.assign(y=0.7))
    draws = [process.cohort(part, draws=1000, progress=False).draws for part in parts]
    assert abs(correlation(*draws)) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["dnngp", "rural_urban", "mixture", "cube", "multi_source", "variant"]
)
def test_no_model_repeats_its_noise(name):
    fit = stgp.load(FIXTURES / f"{name}_format_3.nc", program=varying_slope)
    row = pd.DataFrame(json.loads((FIXTURES / f"{name}_format_3.json").read_text())["new"])[2:3]
    column = "weight" if name == "rural_urban" else "altitude"
    scale, errors = np.log if name == "multi_source" else np.sqrt, []
    for new in (row, row.assign(date="2025-01-09"), row.assign(**{column: 0.99 * row[column]})):
        reading, field = (
            scale(drawn(fit, new, kind=kind, draws=150)) for kind in ("response", "latent")
        )
        errors.append(np.sign(reading - field).ravel())
    assert (abs(np.corrcoef(errors) - np.eye(3)) < 0.3).all()


@pytest.mark.slow
def test_a_network_models_station_effect_lasts_from_call_to_call():
    priors = {"variance": 1.0, "space_decay": 1e3, "time_decay": 1e3, "station_variance": 1.0}
    model = stgp.RuralUrban(
        "v ~ z", **PLACES, weight=None, station_effect=True, priors=KNOWN | priors
    )
    fit = model.fit(TABLE, progress=False)
    draws = [drawn(fit, ROW.assign(t=day), draws=1000) for day in (3, 4)]
    assert correlation(*draws) == pytest.approx(1 / 3, abs=0.1)
