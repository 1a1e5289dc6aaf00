"""`Fit.check`, `Fit.describe`, the figure of effects, and their commands."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from marks import slow
from matplotlib import pyplot
from scipy.spatial.distance import cdist

import stgp
from stgp.cli import main
from stgp.engine.precision import Precision
from stgp.kernels import Exponential, StationEffect, TemporalExponential
from stgp.workflow.model import train

PLACED, QUIET = {"coords": ("east", "north"), "time": "date"}, {"progress": False}
STEP, SITE = np.divmod(np.arange(12 * 96), 12)
PLACES = np.random.default_rng(0).uniform(0, 100, (12, 2))


def hourly(seed=0):
    """Station 11 is on a mountain. `y` has an effect of the station, of the pressure, and noise."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(PLACES[SITE], columns=["east", "north"]).assign(station=SITE)
    table["date"] = pd.date_range("2024-05-01", periods=96, freq="h")[STEP]
    table["weather"] = rng.normal(0, 8, 96)[STEP]
    table["pressure"] = 1010 - np.append(rng.uniform(0, 10, 11), 150)[SITE] + table["weather"]
    table["error"] = rng.normal(size=len(table))
    return table.assign(y=0.1 * table["pressure"] + rng.normal(size=12)[SITE] + table["error"])


def checked(table, formula="y ~ pressure + (1 | station)", **own):
    return stgp.Regression(formula, **PLACED, **own).fit(table, **QUIET).check(**QUIET)


def persistent(table):
    series = table["error"].to_numpy().reshape(96, 12).copy()
    for step in range(1, 96):
        series[step] += 0.4 * series[step - 1]
    return series.ravel() - table["error"]


FAULTS = {
    "tails": (lambda t: np.random.default_rng(1).standard_t(4, len(t)) - t["error"], "student_t"),
    "stations": (lambda t: t["error"] * (t["station"] == 3) * 1.5, r"noisy.*: 3 at 2\.\d times"),
    "cycles": (lambda t: 0.5 * np.sin(STEP / 24 * 2 * np.pi), r"s\(date.dt.hour, cyclic=24\)"),
    "slopes": (lambda t: 0.1 * (t["weather"] - t["pressure"]), r"within\(pressure\) \+ between"),
    "outliers": (lambda t: 8.0 * (t.index == 77), "in row 77"),
    "correlation": (persistent, "1 step apart at one station"),
    "levels": (lambda t: t["error"] * t["weather"].clip(-15, 15) / 18, "stronger transform"),
}


def test_a_right_model_passes():
    check = checked(hourly())
    assert check
    assert set(check.table["result"]) == {"passed"}
    assert repr(check).startswith("The fit passed.\n")
    assert "<table" in check._repr_html_()


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_named_with_its_remedy(name):
    table, (fault, words) = hourly(), FAULTS[name]
    check = checked(table.assign(y=table["y"] + fault(table)))
    assert not check.passed
    assert check.table.loc[[name]].agg(" ".join, axis=1).str.contains(f"FAILED.*{words}").all()
    assert set(check.failed) <= {name, "outliers", "tails", *["correlation"] * (name == "cycles")}
    assert name in repr(check).splitlines()[0]


@pytest.mark.parametrize(
    ("name", "terms", "own"),
    [
        ("slopes", "within(pressure) + between(pressure)", {}),
        slow("cycles", "pressure + s(date.dt.hour, cyclic=24)", {}),
        slow("stations", "pressure", {"noise": "~ (1 | station)"}),
    ],
)
def test_the_remedy_passes(name, terms, own):
    table = hourly()
    table["y"] += FAULTS[name][0](table)
    assert checked(table, f"y ~ {terms} + (1 | station)", **own)


def test_a_gross_outlier_is_no_noisy_station():
    table = hourly()
    table.loc[9, "y"] = 950.0
    check = checked(table)
    assert "in row 9," in check.table.loc["outliers", "finding"]
    assert not {"stations", "tails", "levels"} & {*check.failed}


def test_a_slope_from_the_weather_is_not_taken_up_a_mountain_in_silence():
    table = hourly()
    fit = stgp.Regression("y ~ pressure", **PLACED).fit(table[SITE < 11], sampler="mode", **QUIET)
    hill = table[SITE == 11].eval("pressure = pressure + 115")[:5]
    with pytest.warns(stgp.ExtrapolationWarning, match="mostly from changes in time"):
        fit.predict(hill, draws=2, **QUIET)


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_few_draws_and_a_parameter_that_the_readings_cannot_see():
    def program(data):
        unseen = data.positive("unseen", 1.0) + data.positive("chosen", 1.0)
        data.observe_gaussian(0 * unseen)

    priors = {"chosen": dist.HalfNormal(1.0)}
    model = stgp.Variant("y ~ pressure + (1 | station)", **PLACED, program=program, priors=priors)
    table = model.fit(hourly(), target_ess=1e5, draws=1000, **QUIET).check(**QUIET).table
    assert table.loc["convergence", "remedy"].startswith("Add draws with fit.extend()")
    assert table.loc["priors", "finding"].endswith("the prior of chosen, unseen.")
    assert table.loc["priors", "remedy"].startswith("Give unseen a prior")


def test_held_out_residuals_are_those_of_the_dense_precision():
    table = hourly()[:72]
    kernel = Exponential(1.0, 0.02) * TemporalExponential(1.0, 9.0) + StationEffect(0.3)
    priors = {"nugget": 0.5, "Intercept": dist.Normal(99.0, 2.0), "(1 | date)_variance": 0.2}
    model = stgp.DNNGP("y ~ (1 | date)", **PLACED, kernel=kernel, neighbors=71, priors=priors)
    precision = Precision(train(model, table).form.planned(), {})
    distance, lag = cdist(PLACES[SITE[:72]], PLACES[SITE[:72]]), abs(STEP[:72, None] - STEP[:72])
    covariance = np.exp(-0.02 * distance - 9 * lag / 24) + 0.3 * (distance == 0) + 0.2 * (lag == 0)
    inverse = np.linalg.inv(covariance + 4 + 0.5 * np.eye(72))
    np.testing.assert_allclose(precision.scores, inverse @ (table["y"] - 99), atol=1e-7)
    np.testing.assert_allclose(precision.diagonal, np.diag(inverse), atol=1e-7)
    scores = np.vstack([own for _, own in precision.simulate(4000, jax.random.key(0))])
    np.testing.assert_allclose(np.cov(scores.T), inverse, atol=0.12)


def test_a_description_has_the_ranges_sds_and_shares_of_known_parameters():
    table = stgp.data.example_network(stations=6, days=8).dropna()
    table = table.assign(x=np.sin(np.arange(len(table))))
    kernel = Exponential(4.0, 0.01) * TemporalExponential(1.0, 0.5) + StationEffect(1.0)
    priors = {"nugget": 0.25, "x": 2.0, "(0 + x | station)_variance": 0.09}
    own = {"coords": ("lon", "lat"), "time": "date", "transform": "sqrt", "priors": priors}
    model = stgp.ExactGP("pm10 ~ x + (0 + x | station)", **own, kernel=kernel)
    fit = model.fit(table, sampler="mode", **QUIET)
    found, x = fit.describe(), table["x"]
    assert found.loc["process", "unit"].tolist() == ["sqrt(pm10)", "km", "days", ""]
    expected = [2, np.log(20) / 0.01, np.log(20) / 0.5]
    np.testing.assert_allclose(found.loc["process", "median"][:3], expected, rtol=1e-3)
    variances = np.array([4 * x.var(ddof=0), 0.09 * np.mean(x**2), 4, 1, 0.25])
    shares = found.xs("share of variance", level="quantity")["median"]
    np.testing.assert_allclose(shares, variances / variances.sum())
    assert found.loc[("(0 + x | station)", "sd of slope"), "upper"] == pytest.approx(0.3)
    assert "range in space" in fit._repr_html_()
    with pd.option_context("display.max_columns", 2):
        assert str(found).split()[:4] == ["median", "lower", "upper", "unit"]


@pytest.mark.slow
def test_the_figure_has_a_panel_for_each_term():
    table = hourly().assign(kind=np.where(SITE % 2, "b", "a"))[:360]
    table["y"] += np.random.default_rng(1).normal(size=360)
    terms = "s(weather, by=kind) + s(east, error) + s(date) + (1 | station) + between(pressure)"
    terms += " + vary(error, over='space') + vary(1, over='time') + offset(north / 100)"
    fit = stgp.Regression(f"y ~ {terms}", **PLACED).fit(table, sampler="mode", **QUIET)
    titles = [axis.get_title() for axis in stgp.plots.effects(fit).axes if axis.get_title()]
    assert titles == [
        *("between(pressure)", "kind", "s(weather):kind", "s(east, error)", "s(date)"),
        *("(1 | station)", "vary(error, space)", "vary(1, time)"),
    ]
    (axis,) = stgp.plots.effects(fit, "s(weather, by=kind)", level=0.5).axes
    curves = fit.effect("s(weather):kind", draws=400, **QUIET).summary()["mean"]
    np.testing.assert_allclose(axis.lines[1].get_ydata(), curves["b"])
    assert axis.get_ylabel() == "Effect"
    lined = stgp.Regression("y ~ error + s(error)", **PLACED).fit(table, sampler="mode", **QUIET)
    assert stgp.plots.effects(lined).axes[1].get_ylabel() == "Effect, less another term's line"
    pyplot.close("all")
    with pytest.raises(ValueError, match=r"no term 's\(wind\)'. It has .*'s\(date\)'"):
        fit.effect("s(wind)")
    with pytest.raises(ValueError, match=r"s\(date\): The table has no column 'date'"):
        fit.effect("s(date)", table[["east"]])


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = hourly().assign(kind=np.where(SITE % 2, "b", "a"), sd=0.1)
    table.assign(y=table["y"] + 9.0 * (table.index == 5)).to_csv("data.csv", index=False)
    model = ["--formula", "y ~ s(pressure) + (1 | station)", "--model", "regression"]
    model += ["--coords", "east", "north", "--time", "date", "--transform", "boxcox"]
    model += ["--noise", "~ kind", "--error", "sd", "--prior", "(1 | station)_variance=1e-4"]
    assert main(["fit", "data.csv", *model, "--sampler", "mode", "-q", "-o", "fit.nc"]) == 0
    assert main(["summary", "fit.nc"]) == 0
    assert "sd ratio for kind[T.b]" in capsys.readouterr().out
    assert main(["check", "fit.nc", "-q", "-o", "check.csv"]) == 1
    assert "The fit FAILED: outliers." in capsys.readouterr().out
    assert pd.read_csv("check.csv", index_col="check").loc["outliers", "result"] == "FAILED"
    assert main(["effects", "fit.nc", "--term", "s(pressure)", "-o", "curve.csv"]) == 0
    assert pd.read_csv("curve.csv").corr().loc["pressure", "mean"] > 0.99
    assert main(["effects", "fit.nc", "-o", "curve.csv"]) == 2
