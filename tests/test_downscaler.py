"""The downscaler, and the trend basis: regressions whose coefficients vary."""

import numpy as np
import pandas as pd
import pytest
import zoo
from fixtures.networks import autoregression
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_moments, condition, covariance, gneiting

import stgp
from stgp.data.trends import Trends
from stgp.models import trend_basis
from stgp.workflow.model import train

PLACES = {"coords": ("x", "y"), "time": "day"}
LEVELS = {"static_variance": 0.3, "static_space_decay": 2.0, "station_variance": 0.1}
FIXED = LEVELS | {"variance": 0.8, "space_decay": 1.5, "time_decay": 0.7, "nugget": 0.2}
QUIET = {"progress": False}


def network(stations, days, seed=0):
    rng = np.random.default_rng(seed)
    sites, (day, site) = rng.random((stations, 2)), np.divmod(np.arange(stations * days), stations)
    columns = {"site": site, "x": sites[site, 0], "y": sites[site, 1], "day": day}
    columns |= {"ctm": rng.lognormal(1, 0.5, len(day)), "land": rng.normal(size=stations)[site]}
    return pd.DataFrame(columns | {"v": rng.normal(3, 1, len(day))}), sites, rng


def assert_kriges(model, known, new, mean, matrix):
    """The parameters are all fixed, so the predictions are those of a known normal distribution."""
    fit = model.fit(known, chains=1, draws=3000, sampler="mode", **QUIET)
    draws = fit.predict(new, draws=3000, kind="latent", **QUIET).draws.to_numpy()
    shift, errors = condition(matrix, known["v"].to_numpy() - mean[: len(known)], 0.2)
    assert_moments(draws, mean[len(known) :] + shift, errors)
    return fit


def levels(h):
    return 0.3 * np.exp(-2 * h) + 0.1 * (h == 0)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_the_downscaler_is_its_equations(solver, monkeypatch):
    monkeypatch.setattr("stgp.engine.choice._FEW_ROWS", 300 * (solver == "dense"))
    table = network(7, 6)[0].sort_values("site", kind="stable")
    known, new = table[:33], table[33:]
    priors = FIXED | {"interaction": 0.5, "Intercept": 1.0, "np.sqrt(ctm)": 0.9}
    priors |= {"slope_static_variance": 0.5, "slope_static_space_decay": 3.0}
    priors |= {"slope_variance": 0.6, "slope_space_decay": 1.0, "slope_time_decay": 0.4}
    own = {"proxy": "ctm", "proxy_transform": "sqrt", "priors": priors, "neighbors": 40}
    x, points = np.sqrt(table["ctm"].to_numpy()), (table[["x", "y"]], table["day"].to_numpy())
    a = covariance(lambda h, u: gneiting(h, u, 0.8, 1.5, 0.7, 0.5) + levels(h), *points)
    b = covariance(lambda h, u: 0.5 * np.exp(-3 * h) + 0.6 * np.exp(-h - 0.4 * u), *points)
    centred = x - x[:33].mean()
    model, whole = stgp.Downscaler("v ~ 1", **PLACES, **own), a + b * np.outer(centred, centred)
    fit = assert_kriges(model, known, new, 1 + 0.9 * x, whole)
    assert solver in repr(fit).lower()
    whole[33:, :33] = b[33:, :33] * centred[:33]
    whole[:33, 33:], whole[33:, 33:] = whole[33:, :33].T, b[33:, 33:]
    shift, errors = condition(whole, known["v"].to_numpy() - 1 - 0.9 * x[:33], 0.2)
    slopes = fit.effect("slope", new[["x", "y", "day"]], draws=3000, **QUIET).draws.to_numpy()
    assert_moments(slopes, 0.9 + shift, errors)
    assert fit.describe().loc[("slope", "sd of slope"), "median"] == pytest.approx(0.6**0.5)


def test_a_downscalers_variant_keeps_the_mean_in_its_slope(tmp_path):
    table, priors = network(5, 4)[0], FIXED | {"interaction": 0.5, "ctm": 7.0}
    priors |= {"slope_static_variance": 1e-8, "slope_static_space_decay": 3.0}
    priors |= {"slope_variance": 1e-8, "slope_space_decay": 1.0, "slope_time_decay": 0.4}
    variant = stgp.Downscaler("v ~ 1", **PLACES, proxy="ctm", priors=priors).as_variant()
    fit = variant.fit(table, chains=1, draws=8, sampler="mode", **QUIET)
    fit.save(tmp_path / "fit.nc")
    for one in (fit, stgp.load(tmp_path / "fit.nc", program=variant.program)):
        np.testing.assert_allclose(one.effect("slope", draws=8, **QUIET).draws, 7.0, atol=0.01)


def test_the_proxy_takes_the_responses_transform_unless_told_otherwise():
    def terms(formula="pm10 ~ wind", proxy="ctm", **own):
        table = zoo.network().assign(**{"the model": lambda t: t["ctm"]})
        trained = train(zoo.build("downscaler", formula, proxy=proxy, **own), table)
        assert trained.slopes["slope"] in trained.encoder.design.terms()
        return trained.terms[1:]

    assert terms() == terms("pm10 ~ wind + np.log( ctm )") == ["wind", "np.log(ctm)"]
    assert terms(transform="sqrt") == terms(proxy_transform="sqrt") == ["wind", "np.sqrt(ctm)"]
    assert terms(proxy="the model", proxy_transform=None) == ["wind", "the model"]
    assert len(terms(proxy="the model")) == 2
    with pytest.raises(ValueError, match="Set proxy_transform"):
        terms(transform="boxcox")
    with pytest.raises(ValueError, match="no other role"):
        terms(proxy="pm10")
    table = zoo.network().dropna()
    table.loc[3, "ctm"] = 0.0
    with pytest.raises(ValueError, match=r"'ctm' is too low .* in row 3\. .*proxy_transform"):
        zoo.build("downscaler").fit(table)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_large_downscaler_alternates_and_finds_its_slopes():
    table, sites, rng = network(12, 250)
    slope = 1 + sites[:, 0] - 0.5 + autoregression(rng, sites, 250, 0.05, 2.0, 3.0)
    level = 5 + autoregression(rng, sites, 250, 0.5, 1.0, 2.0)
    x = (table["ctm"] - table["ctm"].mean()).to_numpy()
    table["v"] = level.ravel() + slope.ravel() * x + rng.normal(0, 0.3, len(table))
    fit = stgp.Downscaler("v ~ 1", **PLACES, proxy="ctm", neighbors=12).fit(table, **QUIET)
    assert fit.sampler == "hmc"
    assert fit.converged
    found = fit.effect("slope", table[:600], draws=200, **QUIET).score(slope.ravel()[:600])
    assert found["r2"] > 0.8
    assert 0.9 < found["coverage"] < 0.995


def test_the_trend_basis_is_its_equations():
    table = network(7, 6)[0].sort_values("site", kind="stable")
    table["f"] = np.sin(table["day"])
    known, new = table[:33], table[33:]
    priors = FIXED | {"Intercept": 2.0, "land": 0.3, "trend_1": 0.5}
    priors |= {"loading_1_variance": 0.8}
    model = stgp.TrendBasis("v ~ land", **PLACES, trends="f", priors=priors)
    points, f = (table[["x", "y"]], table["day"].to_numpy()), table["f"].to_numpy()
    by_station = known.groupby("site")["land"].first()
    land = ((table["land"] - by_station.mean()) / by_station.std()).to_numpy()
    variance = (
        np.sum(
            (known["v"] - np.polyval(np.polyfit(known["land"], known["v"], 1), known["land"])) ** 2
        )
        / 31
    )
    loadings = covariance(lambda h, u: 2 * levels(h), *points) + variance / 30 * np.outer(
        land, land
    )
    field = covariance(lambda h, u: 0.8 * np.exp(-1.5 * h - 0.7 * u) + levels(h), *points)
    mean = 2 + 0.3 * table["land"].to_numpy() + 0.5 * f
    assert_kriges(model, known, new, mean, field + loadings * np.outer(f, f))


def seasonal(stations=20, days=120, missing=0.3, seed=0):
    table, sites, rng = network(stations, days, seed)
    curves = np.column_stack([np.sin(table["day"] / 8), np.cos(table["day"] / 19)])
    loadings = np.column_stack([1.5 + 0.5 * table["land"], 3 * (table["x"] - 0.5)])
    table["v"] = sites[table["site"], 1] + (curves * loadings).sum(axis=1)
    table["v"] += rng.normal(0, 0.2, len(table))
    is_late = (table["site"] % 4 == 0) & (table["day"] < days / 2)
    return table[(rng.random(len(table)) > missing) & ~is_late], curves[::stations]


@given(st.integers(0, 5), st.sampled_from([0.0, 0.3, 0.5]))
def test_trends_are_found_through_the_gaps(seed, missing):
    table, curves = seasonal(days=80, missing=missing, seed=seed)
    found = Trends.find(*(table[k].to_numpy(float) for k in (["x", "y"], "day", "v")), 2)
    basis = np.column_stack([np.ones(80), found.at(np.arange(80.0))])
    left = curves - basis @ np.linalg.lstsq(basis, curves)[0]
    assert (left.var(axis=0) < 0.05 * curves.var(axis=0)).all()
    np.testing.assert_allclose(found.values.std(axis=0), 1)
    far = np.array([40.0, 1e5])
    np.testing.assert_allclose(found.unknown(far), [[0, 0], found.loadings])
    assert not found.at(far)[1].any()


def test_trends_take_a_table_s_columns():
    table = seasonal(days=80)[0]
    found, days = Trends.find(table[["x", "y"]], table["day"], table["v"], 2), table["day"] + 40
    np.testing.assert_array_equal(found.at(days), found.at(days.to_numpy()))
    np.testing.assert_array_equal(found.unknown(days), found.unknown(days.to_numpy()))


def test_too_little_for_trends_is_refused():
    model = stgp.TrendBasis("v ~ 1", **PLACES)
    with pytest.raises(ValueError, match=r"2 such stations and 30 times\. Use fewer trends"):
        model.fit(network(2, 30)[0])
    with pytest.raises(ValueError, match="share their times"):
        model.fit(network(8, 30)[0].assign(day=lambda t: t["day"] + t["site"] / 10))
    with pytest.raises(ValueError, match="needs time="):
        stgp.TrendBasis("v ~ 1", coords=("x", "y"))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["refit", "kept", "a user's own"])
def test_each_fold_finds_its_own_trends(how, monkeypatch):
    table, seen, find = seasonal(12, 50)[0], set(), Trends.find
    monkeypatch.setattr(Trends, "find", lambda *a: (seen.add(len(a[0])), find(*a))[1])
    table = table.assign(fold=(table["site"] // 2).where(table["site"] < 4))
    own = {"by": "fold", "refit": how == "refit", "fit_options": {"sampler": "mode"}, "draws": 200}
    model = stgp.TrendBasis("v ~ land", **PLACES)
    if how == "a user's own":
        model = stgp.Variant("v ~ land", **PLACES, program=trend_basis.program)
    found = stgp.evaluation.cross_validate(model, table, **own, **QUIET)
    assert seen == {len(table), *(int((table["fold"] != k).sum()) for k in (0, 1))}
    assert np.mean((found["mean"] - found["observed"]) ** 2) < 0.25 * found["observed"].var()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ExtrapolationWarning")
def test_a_forecast_is_as_unsure_as_the_trends_are():
    table = seasonal(12, 160)[0]
    past, future = table[table["day"] < 100], table[table["day"] >= 100]
    fit = stgp.TrendBasis("v ~ land", **PLACES).fit(past, sampler="mode", **QUIET)
    assert fit.predict(future, **QUIET).score(future["v"])["coverage"] > 0.85
