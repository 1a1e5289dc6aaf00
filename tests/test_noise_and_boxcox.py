"""Noise that differs by reading, the Box-Cox transform, and the periodic kernel."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from scipy import special, stats

import stgp
from stgp.data.transforms import BoxCox, error_variance, log_jacobian, transform_back, transformed
from stgp.engine.expectation import expected_reading
from stgp.kernels import Exponential, TemporalPeriodic

PLACED, QUIET = {"coords": ("east", "north"), "time": "day"}, {"progress": False}
RNG = np.random.default_rng(0)
DAY, SITE = np.divmod(np.arange(240), 6)
TABLE = pd.DataFrame({"east": SITE % 3, "north": SITE // 3, "day": DAY, "site": SITE})


@given(st.floats(0, 2), st.integers(0, 4), st.integers(0, 100))
def test_box_cox_its_inverse_and_its_jacobian(power, zeros, seed):
    y = np.append(np.zeros(zeros), np.random.default_rng(seed).lognormal(2, 1, 30))
    own = BoxCox.learn(y, np.ones((len(y), 1)), power)
    z, step = own.forward(y), 1e-6 * (y + own.shift)
    np.testing.assert_allclose(z, special.boxcox((y + own.shift) / own.center, power), atol=1e-7)
    np.testing.assert_allclose(transform_back(z.copy(), own), y, 1e-6, 1e-7)
    slopes = (own.forward(y + step) - z) / step
    np.testing.assert_allclose(np.exp(log_jacobian(y, own)), slopes, rtol=1e-3)
    assert (own.shift > 0) == (zeros > 0)


@pytest.mark.parametrize("transform", [None, "sqrt", "log", BoxCox(0.3, 0.5, 7.0)])
def test_a_known_error_keeps_its_size_in_the_datas_units(transform):
    sd = np.sqrt(error_variance(np.array([2.0, 0.0]), np.array([20.0, 20.0]), transform))
    draws = transformed(np.array(20.0), transform) + sd * RNG.normal(size=(100_000, 2))
    np.testing.assert_allclose(transform_back(draws, transform).std(axis=0), [2, 0], atol=0.02)


@pytest.mark.parametrize("errors", [dist.Normal(-0.5, 0.8), dist.StudentT(9.0, -0.5, 0.8)])
def test_the_mean_reading_under_box_cox(errors):
    own = BoxCox(np.array(0.4), 0.3, 5.0)
    reference = stats.t(getattr(errors, "df", 1e9), -0.5, 0.8)
    expected = reference.expect(lambda z: transform_back(np.array([z]), own)[0])
    assert expected_reading(errors.expand((1,)), own)[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("latent", [False, slow(True)])
def test_the_power_has_its_exact_posterior(latent, tmp_path):
    y = np.floor((3 + 1.1 * np.random.default_rng(1).normal(size=60)) ** 2 / 2)
    table, priors = TABLE[:60].assign(y=y), {"Intercept": dist.Normal(0.0, 1.0), "nugget": 0.3}
    shared = PLACED | {"transform": "boxcox", "priors": priors}
    field = {"kernel": stgp.kernels.StationEffect(0.1), "latent": True}
    model = stgp.DNNGP("y ~ 1", **shared, **field) if latent else stgp.Regression("y ~ 1", **shared)
    model.fit(table, target_ess=1000, **QUIET).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc")
    assert (y == 0).any()
    shifted = y + np.sort(y[y > 0])[np.sum(y == 0) - 1] / 2
    center, powers = stats.gmean(shifted), np.linspace(0.005, 1.995, 200)
    covariance = 1 + 0.3 * np.eye(60) + 0.1 * latent * np.equal.outer(SITE[:60], SITE[:60])
    z = special.boxcox(shifted / center, powers[:, None])
    weights = special.softmax(stats.multivariate_normal(cov=covariance).logpdf(z))
    mean = weights @ powers
    sd = np.sqrt(weights @ (powers - mean) ** 2)
    found = fit.summary().loc["boxcox_power"]
    assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.12 * sd)
    readings, means = (
        fit.predict(table[:1], draws=4000, kind=kind, **QUIET).summary().iloc[0]
        for kind in ("response", "mean")
    )
    assert means["mean"] == pytest.approx(readings["mean"], rel=0.04)
    assert readings["lower"] >= 0
    if not latent:  # Each density is of a reading in its own units, at that draw's power.
        idata = fit.idata_for_loo(draws=4, **QUIET)
        power, level = (
            idata["posterior"][k].values.flat[0] for k in ("boxcox_power", "coefficients")
        )
        expected = stats.norm(level, 0.3**0.5).logpdf(special.boxcox(shifted / center, power))
        expected += (power - 1) * np.log(shifted / center) - np.log(center)
        np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], expected, atol=1e-8)


@pytest.fixture(scope="module")
def by_station():
    table = TABLE.assign(y=np.random.default_rng(2).normal(0, 1 + SITE / 2), known=0.0)
    priors = {"Intercept": 0.0, "nugget": 2.0, "noise_(1 | site)_variance": 0.5}
    own = {"noise": "~ (1 | site)", "error": "known", "priors": priors}
    return table, stgp.Regression("y ~ 1", **PLACED, **own).fit(table, target_ess=1500, **QUIET)


def assert_exact_noise(table, fit, tolerance):
    logs, summary = np.linspace(-4, 4, 800), fit.summary()
    for site, own in table.groupby("site")["y"]:
        density = stats.norm(0, np.sqrt(2 * np.exp(logs))).logpdf(own.to_numpy()[:, None]).sum(0)
        weights = special.softmax(density - logs**2)
        mean, found = weights @ logs, summary.loc[f"noise_(1 | site)[{site}]"]
        sd = np.sqrt(weights @ (logs - mean) ** 2)
        assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=tolerance * sd)


def test_each_stations_noise_has_its_exact_posterior(by_station):
    assert_exact_noise(*by_station, 0.12)


@pytest.mark.slow
def test_so_has_that_of_over_a_hundred_stations(by_station):
    site = np.arange(660) % 110
    table = by_station[0].sample(660, replace=True, random_state=0, ignore_index=True)
    table = table.assign(site=site, y=np.random.default_rng(3).normal(0, 1 + site / 50))
    fit = by_station[1].model.fit(table, **QUIET).extend(draws=500, **QUIET)
    assert (fit.sampler, fit.converged) == ("hmc", True)
    assert_exact_noise(table, fit, 0.15)


def test_only_a_new_reading_needs_the_noises_columns(by_station):
    table, fit = by_station
    new = table[:3].assign(site=[0, 5, 99], known=[3.0, 0.0, 0.0])
    logs = fit.idata["posterior"]["noise_(1 | site)"].to_numpy()[..., [0, 5]]
    expected = [*(2 * np.exp(logs).mean(axis=(0, 1)) + [9, 0]), 2 * np.exp(0.25)]
    found = fit.predict(new, draws=8000, **QUIET).summary()["sd"] ** 2
    np.testing.assert_allclose(found, expected, rtol=0.08)
    for kind in ("latent", "mean"):
        bare = new.drop(columns="site").assign(known=np.nan)
        assert not fit.predict(bare, draws=2, kind=kind, **QUIET).draws.any()
    with pytest.raises(ValueError, match=r"\(1 \| site\): The table has no column 'site'"):
        fit.predict(new.drop(columns="site"))
    with pytest.raises(ValueError, match="error='known': Column 'known' is negative in 3 rows"):
        fit.predict(new.assign(known=-1))


def test_a_mean_under_a_transform_says_when_it_takes_a_typical_noise():
    table = TABLE.assign(y=np.exp(RNG.normal(0, 0.2 + SITE // 3)), cheap=SITE // 3)
    priors = {"Intercept": 0.0, "nugget": 0.1, "noise_cheap": 2.0}
    model = stgp.Regression("y ~ 1", **PLACED, transform="log", noise="~ cheap", priors=priors)
    fit, options = model.fit(table, sampler="mode", **QUIET), {"kind": "mean", "draws": 1, **QUIET}
    found = fit.predict(table[2:4], **options).draws[0]
    np.testing.assert_allclose(found, np.exp(0.05 * np.exp([0, 2])))
    with pytest.warns(UserWarning, match="no column 'cheap', so a typical noise is taken"):
        found = fit.predict(table[:1].drop(columns="cheap"), **options).draws[0]
    np.testing.assert_allclose(found, np.exp(0.05 * np.e))


def test_the_periodic_kernel():
    kernel, lags = TemporalPeriodic(7, 1.5, 0.8), np.linspace(0, 30, 50)
    np.testing.assert_allclose(
        kernel(3.0, lags), 1.5 * np.exp(0.8 * (np.cos(2 * np.pi * lags / 7) - 1))
    )
    assert np.linalg.eigvalsh(kernel(0.0, lags[:, None] - lags)).min() > -1e-10
    with pytest.raises(ValueError, match="A period must be a positive number"):
        TemporalPeriodic(0)


@pytest.mark.slow
@pytest.mark.parametrize("is_local", [False, True])
def test_a_periodic_kernel_carries_a_cycle_forward(is_local, tmp_path):
    cycle = np.sin(2 * np.pi * DAY / 7 + is_local * TABLE["east"] / 2)
    table = TABLE.assign(y=cycle + RNG.normal(0, 0.1, len(TABLE)))
    kernel = TemporalPeriodic(7, name="week")
    kernel = Exponential() * kernel if is_local else stgp.kernels.Gneiting() + kernel
    model = stgp.DNNGP("y ~ 1", **PLACED, kernel=kernel)
    model.fit(table[DAY < 30], sampler="mode", **QUIET).save(tmp_path / "fit.nc")
    found = stgp.load(tmp_path / "fit.nc").predict(table[DAY >= 30], **QUIET)
    assert found.score(cycle[DAY >= 30])["rmse"] < 0.1
