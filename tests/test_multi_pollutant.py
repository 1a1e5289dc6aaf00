"""Several pollutants in a long table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fixtures.networks import autoregression
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from reference import assert_moments, covariance, finite_differences
from scipy.stats import norm, zscore

import stgp
from stgp.cli import main
from stgp.data.formula.rewriting import by_level
from stgp.data.transforms import ByRow, error_variance, log_jacobian, transform_back, transformed
from stgp.engine.gaussian import posterior_of
from stgp.inference.mode import value_and_gradient
from stgp.workflow.model import train

TRANSFORM = {"co": "log", "no2": None, "pm": "sqrt"}
SHARED = {"coords": ("x", "y"), "time": "day", "pollutant": "gas"}
MIXING = np.array([[1.0, 0, 0], [-0.6, 0.8, 0], [0.8, 0, 0.6]])
QUIET = {"progress": False}


def long_table(stations=6, days=6, share=0.6, seed=0):
    """Each pollutant has its own units, and misses its own places and times."""
    rng = np.random.default_rng(seed)
    sites, (day, site) = rng.random((stations, 2)), np.divmod(np.arange(stations * days), stations)
    fields = [
        autoregression(rng, sites, days, 0.6, 2.0, 3.0)
        + autoregression(rng, sites, days, 0.4, 0.05, 1.0)
        for _ in range(3)
    ]
    z = MIXING @ np.reshape(fields, (3, -1)) + rng.normal(0, 0.15, (3, len(day)))
    values = {"co": np.exp(6 + z[0] / 3), "no2": 40 + 8 * z[1], "pm": (7 + z[2]) ** 2}
    wide = pd.DataFrame(
        {"site": site, "x": sites[site, 0], "y": sites[site, 1], "day": day} | values
    )
    table = wide.melt(["site", "x", "y", "day"], var_name="gas")
    return table[rng.random(len(table)) < share].reset_index(drop=True)


def model(formula="value ~ 1", **own):
    return stgp.MultiPollutant(formula, **SHARED | {"transform": TRANSFORM} | own)


@pytest.fixture(scope="module")
def fit():
    priors = {f"C(gas)[{name}]": 0.1 * i for i, name in enumerate(TRANSFORM)}
    return model(priors=priors).fit(long_table(), sampler="mode", chains=1, draws=50, **QUIET)


def standardized(fit, table, values):
    known, result = fit._trained.encoder.table, np.empty(np.shape(values))
    for name, function in {"co": np.log, "no2": np.positive, "pm": np.sqrt}.items():
        own, rows = function(known["value"][known["gas"] == name].to_numpy()), table["gas"] == name
        result[..., rows] = (function(np.asarray(values)[..., rows]) - own.mean()) / own.std()
    return result


def dense(fit, table):
    """Return the mean, the covariance and the noise that the summary describes."""
    found, which = (
        fit.summary()["mean"],
        table["gas"].map({"co": 0, "no2": 1, "pm": 2}).to_numpy(int),
    )
    total = np.zeros((len(table), len(table)))
    for scale in ("regional", "local", "static"):
        sd, among = np.sqrt([found[f"{scale}_variance_{k}"] for k in TRANSFORM]), np.eye(3)
        for i, j in ((0, 1), (0, 2), (1, 2)):
            pair = f"{list(TRANSFORM)[i]}, {list(TRANSFORM)[j]}"
            among[i, j] = among[j, i] = found[f"{scale}_correlation[{pair}]"]
        c, a = found[f"{scale}_space_decay"], found.get(f"{scale}_time_decay", 0.0)
        points = table[["x", "y"]], table["day"].to_numpy()
        apart = covariance(lambda h, u, c=c, a=a: np.exp(-c * h - a * u), *points)
        total += (among * np.outer(sd, sd))[np.ix_(which, which)] * apart
    return 0.1 * which, total, np.array([found[f"nugget_{k}"] for k in TRANSFORM])[which]


def assert_dense_prediction(fit, known):
    new = pd.DataFrame({"x": [0.4, known["x"][0]], "y": [0.6, known["y"][0]], "day": 3})
    prediction = fit.predict(new, draws=4000, **QUIET)
    assert prediction.summary().index.tolist() == [(i, k) for i in (0, 1) for k in TRANSFORM]
    new = new.merge(pd.DataFrame({"gas": list(TRANSFORM)}), how="cross")
    (mean, matrix, noise), n = dense(fit, pd.concat([known, new])), len(known)
    matrix += np.diag(noise)
    gain = np.linalg.solve(matrix[:n, :n], matrix[:n, n:]).T
    shift = gain @ (standardized(fit, known, known["value"]) - mean[:n])
    draws = standardized(fit, new, prediction.draws.to_numpy())
    assert_moments(draws, mean[n:] + shift, matrix[n:, n:] - gain @ matrix[:n, n:])
    means = fit.predict(new, draws=4000, kind="mean", **QUIET).summary()["mean"].to_numpy()
    summary = prediction.summary()
    assert (abs(means - summary["mean"]) < 0.1 * summary["sd"]).all()


def test_joint_predictions_are_those_of_the_reported_covariance(fit):
    assert_dense_prediction(fit, long_table())


@pytest.mark.slow
@pytest.mark.optimized
def test_so_are_those_of_a_large_network():
    table, priors = long_table(10, 80), {f"C(gas)[{k}]": 0.1 * i for i, k in enumerate(TRANSFORM)}
    fit = model(priors=priors, neighbors=60).fit(table, sampler="mode", draws=1000, **QUIET)
    assert "Vecchia with 60 layered neighbours" in repr(fit)
    assert_dense_prediction(fit, table)


def test_leave_one_out_densities_are_in_each_pollutants_own_units(fit):
    table = long_table()
    mean, matrix, noise = dense(fit, table)
    z, precision = standardized(fit, table, table["value"]), np.linalg.inv(matrix + np.diag(noise))
    slopes = (standardized(fit, table, table["value"] * (1 + 1e-7)) - z) / (1e-7 * table["value"])
    found = fit.idata_for_loo(draws=4, **QUIET)["log_likelihood"]["y"].to_numpy()[0, 0]
    errors = fit.residuals(held_out=True, **QUIET)["residual"]
    np.testing.assert_allclose(errors, precision @ (z - mean) / np.diag(precision), atol=1e-6)
    expected = norm.logpdf(errors, 0, np.diag(precision) ** -0.5) + np.log(slopes)
    assert abs(np.mean(found - expected)) < 0.1  # Those are given a draw of the levels.


@pytest.mark.slow
def test_the_density_and_its_gradient_under_vecchia(monkeypatch):
    dense, start = posterior_of(train(model(), long_table()).form.planned())
    monkeypatch.setattr("stgp.engine.choice._FEW_ROWS", 0)
    form = train(model(neighbors=80), long_table()).form
    assert form.setting.program.series == 18
    target = posterior_of(form.planned())[0]
    assert value_and_gradient(target, start)[0] == pytest.approx(
        value_and_gradient(dense, start)[0]
    )
    slopes = finite_differences(lambda point: value_and_gradient(target, point)[0], start)
    np.testing.assert_allclose(value_and_gradient(target, start)[1], slopes, atol=1e-5)


@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0.1, 50), st.floats(0.2, 5)), min_size=1))
def test_transforms_by_row(rows):
    kind, values, scale = map(np.array, zip(*rows, strict=True))
    transform = ByRow(kind, scale - 1, scale)
    z = transformed(values, transform)
    np.testing.assert_allclose(transform_back(z[None].copy(), transform)[0], values)
    slopes = (transformed(values + 1e-6, transform) - z) / 1e-6
    np.testing.assert_allclose(log_jacobian(values, transform), np.log(slopes), atol=1e-4)
    errors = np.full(len(z), 1e-4)
    np.testing.assert_allclose(error_variance(errors, values, transform), 1e-8 * slopes**2, 1e-3)


def test_each_pollutant_gets_its_own_terms():
    text = by_level("v ~ a + `b c`:np.log(d) + s(w, k=5) + (1 | net)", "gas")
    assert text == (
        "v ~ 0 + C(gas) + C(gas):a + C(gas):`b c`:np.log(d) + s(w, k=5, by=C(gas)) + (1 | net:gas)"
    )
    assert by_level(text, "gas") == text
    with pytest.raises(ValueError, match="Write the formula out"):
        by_level("v ~ vary(a, over='space')", "gas")
    table = long_table(8, 10).assign(w=lambda t: np.sin(t.index), net=lambda t: t["site"] % 3)
    trained = train(model("value ~ x + s(w, k=5) + (1 | net)", error="y"), table)
    assert trained.terms == [f"C(gas)[{k}]{end}" for end in ("", ":x") for k in TRANSFORM]


def test_results_never_mix_pollutants(fit, tmp_path):
    table = long_table()
    prediction = fit.predict(table, draws=20, **QUIET)
    means = prediction.aggregate("site").summary()["mean"]
    expected = prediction.summary()["mean"].groupby([table["site"], table["gas"]]).mean()
    pd.testing.assert_series_equal(means, expected)
    for mixing in (
        lambda: prediction.score(table["value"]),
        lambda: stgp.plots.maps(prediction.aggregate(["x", "y"])),
        lambda: stgp.evaluation.holdout_table({"a": fit}, table, draws=20, **QUIET),
    ):
        with pytest.raises(ValueError, match="each in its own units"):
            mixing()
    count = (table["gas"] == "co").sum()
    assert prediction.score(table["value"].where(table["gas"] == "co")).name == f"{count} readings"
    grid = pd.DataFrame({"x": [0.1, 0.5, 0.1, 0.5], "y": [0.2, 0.2, 0.7, 0.7], "day": 2})
    (on_grid := fit.predict(grid, draws=20, **QUIET)).to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as written:
        assert written["pm_mean"].sel(x=0.5, y=0.2).item() == on_grid.summary()["mean"][1, "pm"]
    assert {"regional", "local", "static"} < set(fit.describe().index.get_level_values(0))


def test_figures_show_both_scales_and_name_their_pollutant(fit):
    found, own = fit.summary()["mean"], {"max_distance": 0.6, "max_lag": 2}
    drawn = stgp.plots.correlation_surface(fit, **own, ax=Figure().subplots()).collections[0]
    shares, falls = [], []
    for scale in ("regional", "local"):
        shares.append(found.filter(like=f"{scale}_variance").mean())
        falls.append(0.6 * found[f"{scale}_space_decay"] + 2 * found[f"{scale}_time_decay"])
    expected = np.average(np.exp(-np.array(falls)), weights=shares)
    assert drawn.get_array()[-1, -1] == pytest.approx(expected)
    places = pd.DataFrame({"x": [0.1, 0.5], "y": [0.2, 0.7], "day": 2, "gas": "no2"})
    figure = stgp.plots.maps(fit.predict(places, draws=20, **QUIET))
    assert figure.axes[0].get_title() == "Mean no2"


@pytest.mark.slow
def test_a_check_advises_no_transform_that_is_refused():
    table = long_table(8, 30, 1.0)
    table["value"] = np.exp(1.5 * table.groupby("gas")["value"].transform(zscore))
    fit = model(transform=None, neighbors=8).fit(table, sampler="mode", **QUIET)
    assert "Use a stronger transform." in " ".join(str(fit.check(**QUIET)).split())


def test_a_cohort_has_each_pollutant_at_each_lag(fit):
    homes = {"person": [1, 1, 2], "x": [0.2, 0.9, 0.5], "y": 0.5}
    people = pd.DataFrame(homes | {"start": [2, 4, 2], "end": [3, 5, 5]})
    exposure = fit.cohort(people, lags=[0, 2], draws=1500, **QUIET)
    assert exposure.summary().index.names == ["person", "gas", "lag"]
    days = pd.DataFrame({"x": 0.2, "y": 0.5, "day": range(4)})
    direct = fit.predict(days, kind="latent", draws=1500, **QUIET).aggregate().draws.to_numpy()
    found = exposure.draws.sel(person=1, lag=2).to_numpy()
    assert (abs(found.mean(axis=0) - direct.mean(axis=0)) < 0.2 * direct.std(axis=0)).all()
    np.testing.assert_allclose(np.corrcoef(found.T), np.corrcoef(direct.T), atol=0.15)
    assert abs(np.corrcoef(found.T)[0, 2]) > 0.25


@pytest.mark.parametrize(
    ("change", "own", "message"),
    [
        (lambda t: t[t["gas"] == "co"], {}, r"only \['co'\]"),
        (lambda t: t, {"transform": {"co": "log"}}, r"no entry for \['no2', 'pm'\]"),
        (lambda t: t, {"transform": "boxcox"}, "must be one of"),
        (lambda t: t.assign(gas=t["gas"].where(t.index != 2)), {}, "'gas' is missing .* row 2"),
        (lambda t: t.assign(value=t["value"].where(t.index != 1, 0)), {}, "not positive.* row 1"),
        (lambda t: t[: (t["gas"] != "pm").sum() + 2], {}, "fewer than 5 readings of 'pm'"),
        (lambda t: pd.concat([t, t], ignore_index=True), {}, "repeats an earlier reading"),
    ],
)
def test_bad_tables_are_refused(change, own, message):
    with pytest.raises(ValueError, match=message):
        model(**own).fit(change(long_table()), **QUIET)


def test_a_pollutant_that_was_not_fitted_is_refused(fit):
    with pytest.raises(ValueError, match="names a pollutant that was not fitted in row 0"):
        fit.predict(long_table()[:1].assign(gas="so2"))


@pytest.mark.slow
@pytest.mark.optimized
def test_it_finds_the_correlations_and_borrows_from_the_other_pollutants(tmp_path):
    table = long_table(10, 50, share=0.8)
    held = (table["gas"] == "pm") & (table["site"] < 3)
    fit = model(neighbors=15).fit(table[~held], **QUIET)
    assert fit.converged
    found = fit.summary(0.999)
    for pair, truth in {"co, no2": -0.6, "co, pm": 0.8, "no2, pm": -0.48}.items():
        assert abs(found.loc[f"local_correlation[{pair}]", "mean"] - truth) < 0.15
    alone = stgp.DNNGP("value ~ 1", coords=("x", "y"), time="day", transform="sqrt")
    alone = alone.fit(table[~held & (table["gas"] == "pm")], sampler="mode", **QUIET)
    joint, single = (
        f.predict(table[held], **QUIET).score(table[held]["value"]) for f in (fit, alone)
    )
    assert joint["rmse"] < 0.85 * single["rmse"]
    assert fit.check(**QUIET).passed
    variogram = stgp.evaluation.variogram(fit, lags=0, bins=3, draws=10, **QUIET)
    assert (variogram["distance"] > 0).all()  # No pollutant is paired with another.
    np.testing.assert_allclose(variogram["fitted"], variogram["semivariance"], rtol=0.3)
    replicates = fit.posterior_predictive(draws=20, **QUIET)["posterior_predictive"]["y"]
    np.testing.assert_allclose(replicates.mean(["chain", "draw"]), table[~held]["value"], rtol=0.4)


@pytest.mark.slow
def test_commands_and_variants(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (table := long_table(8, 6)).to_csv("long.csv", index=False)
    words = ["long.csv", "--formula", "value ~ 1", "--coords", "x", "y", "--time", "day", "-q"]
    words += ["--model", "multi-pollutant", "--set", "pollutant=gas", "--sampler", "mode"]
    words += ["--transform", str(TRANSFORM)]
    assert main(["fit", *words, "-o", "fit.nc"]) == 0
    assert main(["predict", "fit.nc", "long.csv", "-o", "new.nc", "--draws", "20", "-q"]) == 0
    assert "readings of no2" in capsys.readouterr().out
    assert main(["cv", *words, "--by", "outages", "--run", "2", "--no-refit", "-o", "cv.csv"]) == 0
    assert set(pd.read_csv("cv.csv")["pollutant"]) == set(TRANSFORM)
    saved = stgp.load("fit.nc")
    variant = saved.model.as_variant()
    variant.fit(table, sampler="mode", **QUIET).save("variant.nc")
    again = stgp.load("variant.nc", program=variant.program)
    pd.testing.assert_series_equal(again.summary()["mean"], saved.summary()["mean"], atol=0.05)
