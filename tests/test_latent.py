"""The latent DNNGP, from a table to predictions."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import (
    COEFFICIENTS,
    KERNELS,
    PLACE,
    assert_moments,
    condition,
    covariance,
    frame,
    gneiting,
    most_correlated,
    network,
    prior_covariance,
    product_of_conditionals,
)
from scipy import special, stats

import stgp
from stgp.engine.families import Family
from stgp.kernels import Exponential, Gneiting
from stgp.solvers.points import Points
from stgp.solvers.vecchia.ordering import order_points
from stgp.workflow import assessment


@pytest.mark.slow
def test_posterior_and_predictions_match_dense_algebra(tmp_path):
    """With all 9 cells as neighbours the model is the exact process, missing cells included."""
    sites = np.array([[0.1, 0.2], [0.7, 0.3], [0.4, 0.9]])
    table = frame(sites[[0, 1, 2, 0, 1, 2, 2]], [0, 0, 1, 2, 2, 2, 2])
    priors = {**COEFFICIENTS, "nugget": dist.LogNormal(-1.0, 1.0)}
    kernel, function = KERNELS["network"]
    model = stgp.DNNGP("v ~ z", **PLACE, kernel=kernel, priors=priors, latent=True, neighbors=9)
    model.fit(table, draws=1500, progress=False).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc")
    assert fit.sampler == "gibbs"
    assert "9 points (3 without a reading)" in repr(fit)

    cells = table[["x", "y"]].drop_duplicates().merge(pd.DataFrame({"t": [0, 1, 2]}), how="cross")
    new = pd.concat([cells, pd.DataFrame({"x": 0.5, "y": 0.5, "t": [1, 4]})]).assign(z=0.5)
    joint, y = prior_covariance(function, pd.concat([table, new])), table["v"].to_numpy() - 1
    grid = np.exp(stats.norm(-1).ppf((np.arange(200) + 0.5) / 200))
    matrices = [joint[:7, :7] + nugget * np.eye(7) for nugget in grid]
    mass = special.softmax([stats.multivariate_normal(cov=one).logpdf(y) for one in matrices])
    found = (fit.idata["posterior"]["nugget"].to_numpy().reshape(-1, 1) <= grid).mean(axis=0)
    assert np.abs(found - np.cumsum(mass)).max() < 0.03

    means, spreads = map(np.array, zip(*(condition(joint, y, v) for v in grid), strict=True))
    spread = np.tensordot(mass, spreads, 1) + np.cov(means.T, aweights=mass, ddof=0)
    draws = fit.predict(new, draws=700, kind="latent", progress=False).draws.to_numpy()
    assert_moments(draws, 1 + mass @ means, spread)
    idata = fit.idata_for_loo(draws=100, progress=False)
    assert idata["log_likelihood"].attrs["given"] == "the field"
    assert (
        idata["log_likelihood"]["y"].shape == (*idata["posterior"]["nugget"].shape, 7) == (4, 25, 7)
    )
    with pytest.raises(ValueError, match=r"no leave-one-out.*cross_validate"):
        fit.residuals(held_out=True, progress=False)


def scattered(seed):
    rng = np.random.default_rng(seed)
    table = frame(rng.random((400, 2)), 0.0, seed + 1)
    matrix = stgp.solvers.covariance_matrix(Exponential(0.3, 40.0), table[["x", "y"]].to_numpy())
    return table, 1 + table["z"] / 2 + np.linalg.cholesky(matrix) @ rng.normal(size=400), rng


SPATIAL = {"coords": ("x", "y"), "kernel": Exponential(space_decay=40.0), "neighbors": 3}


def distances(fit, truth):
    summary = fit.summary().loc[list(truth)]
    return (summary["mean"] - pd.Series(truth)).abs() / summary["sd"]


@pytest.mark.slow
@pytest.mark.optimized
def test_censoring_recovers_the_mean_that_half_the_limit_misses():
    table, linear, rng = scattered(0)
    values = 3 + linear + 0.3 * rng.normal(size=400)
    limit = values.quantile(0.3)
    table = table.assign(v=values.clip(limit), below=values < limit)
    truth, settings = {"Intercept": 4, "z": 0.5}, SPATIAL | {"priors": {"nugget": 0.09}}
    fit = stgp.DNNGP("v ~ z", **settings, censored="below").fit(table, progress=False)
    assert distances(fit, truth | {"variance": 0.3}).max() < 3
    halved = table.assign(v=np.where(table["below"], limit / 2, values))
    assert halved["v"].mean() < 4 - 5 * fit.summary().loc["Intercept", "sd"]
    below = fit.predict(table[table["below"]], draws=50, kind="latent", progress=False)
    assert below.summary()["mean"].mean() < limit - 0.1


@pytest.mark.slow
def test_poisson_counts_with_an_offset():
    table, linear, rng = scattered(2)
    table["exposure"] = np.log(rng.uniform(0.2, 3, 400))
    table["v"] = rng.poisson(np.exp(linear + table["exposure"]))
    fit = stgp.DNNGP("v ~ z", **SPATIAL, family="poisson", offset="exposure").fit(
        table, progress=False
    )
    assert distances(fit, {"Intercept": 1, "z": 0.5, "variance": 0.3}).max() < 3
    doubled = pd.concat([table, table.assign(exposure=table["exposure"] + np.log(2))])
    rates = fit.predict(doubled, draws=100, kind="latent", progress=False).draws.to_numpy()
    np.testing.assert_allclose(rates[:, 400:], 2 * rates[:, :400])
    counts = fit.predict(doubled, draws=100, progress=False).draws.to_numpy()
    assert (counts % 1 == 0).all()
    assert counts[:, :400].mean() == pytest.approx(table["v"].mean(), rel=0.03)
    assert 50 < fit.criteria(draws=100, progress=False)["p_d"] < 400


@pytest.mark.parametrize("name", ["gaussian", "student_t", "poisson", "binomial"])
def test_families_match_scipy(name):
    y, linear, counts = (
        np.array([0.0, 2, 3]),
        np.array([0.3, 30, -1]),
        name in ("poisson", "binomial"),
    )
    linear, offset = (np.minimum(linear, 2), 0.5) if counts else (linear, 0.0)
    exact = {
        "gaussian": stats.norm(linear, 0.5),
        "student_t": stats.t(4, linear, 0.5),
        "poisson": stats.poisson(np.exp(linear + offset)),
        "binomial": stats.binom(3, special.expit(linear + offset)),
    }[name]
    censored = None if counts else np.array([True, True, False])
    density = exact.logpmf(y) if counts else np.where(censored, exact.logcdf(y), exact.logpdf(y))
    values = {"nugget": np.full(2, 0.25), "degrees_of_freedom": np.full(2, 4.0)}
    arguments = (
        Family(name, np.full(3, offset), np.full(3, 3.0)),
        assessment.Fitted(np.tile(linear, (2, 1)), values),
        y,
        censored,
    )
    np.testing.assert_allclose(assessment.log_likelihood(*arguments)[0], density)
    found = assessment.criteria(*arguments)
    assert found["p"] == pytest.approx(exact.var().sum())
    assert found["dic"] == pytest.approx(-2 * density.sum())


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"family": "gamma"}, {}, "family must be one of"),
        ({"family": "poisson", "transform": "log"}, {}, "Drop transform"),
        ({"family": "poisson", "censored": "k"}, {}, "censored= needs a family"),
        ({"offset": "k"}, {}, "offset= needs a family"),
        ({"family": "poisson"}, {"v": 1.5}, "'v' is not a count.*row 3"),
        ({"family": "poisson", "priors": {"nugget": 1}}, {}, "unknown names.*nugget"),
        ({"family": "poisson", "offset": "k"}, {"k": 5000}, "'k' is beyond 50 in row 3.*logarithm"),
        ({"family": "poisson", "offset": "k"}, {"k": np.nan}, "'k' is missing.*row 3"),
        ({"family": "binomial"}, {"v": 2}, "'v' exceeds 1 in row 3.*trials="),
        ({"family": "binomial", "trials": "k"}, {"k": 0}, "'k' is not a positive whole.*row 3"),
        ({"family": "binomial", "trials": "v"}, {}, "'v' is the response"),
        ({"censored": "k"}, {"k": 2}, "'k' is neither true nor false in row 3"),
        ({"censored": "k"}, {"v": np.nan}, "'v' is missing.*row 3.*detection limit"),
        ({"censored": "k"}, {}, "'k' is true in all rows"),
        ({"latent": True, "priors": {"nugget": 0}}, {}, "positive nugget"),
        ({"family": "student_t", "priors": {"degrees_of_freedom": -1}}, {}, "degrees_of_freedom"),
        ({"neighbor_sets": "simple", "neighbors": 10}, {}, "a square"),
        ({"neighbor_sets": "simple", "time": "z"}, {}, "times that the stations share"),
        ({"neighbor_sets": "nearest"}, {}, "neighbor_sets must be"),
        ({"neighbor_sets": "adaptive", "time": None}, {}, "needs time="),
    ],
)
def test_bad_settings_and_columns(settings, change, message):
    table = frame(*network(4, 4)).assign(v=np.arange(14) % 2 * 1.0, k=1.0)
    table.loc[3, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        stgp.DNNGP("v ~ z", **PLACE | settings).fit(table, progress=False)


@pytest.mark.parametrize(
    ("settings", "sampler"),
    [({"latent": True}, "nuts"), ({"neighbor_sets": "adaptive"}, "nuts"), ({}, "gibbs")],
)
def test_samplers_that_do_not_apply_are_refused(settings, sampler):
    with pytest.raises(ValueError, match="sampler must be one of"):
        stgp.DNNGP("v ~ z", **PLACE, **settings).fit(frame(*network(4, 4)), sampler=sampler)


@pytest.mark.slow
def test_the_adaptive_response_form_matches_quadrature():
    table = frame(*network(4, 4))
    priors = {"Intercept": 1.0, "z": 0.5, "nugget": 0.1, "time_decay": dist.LogNormal(0.0, 2.0)}
    settings = {"kernel": Gneiting(1.0, 2.0, interaction=0.9), "priors": priors, "neighbors": 2}
    model = stgp.DNNGP("v ~ z", **PLACE, **settings, neighbor_sets="adaptive")
    fit = model.fit(table, target_ess=3000, progress=False)

    points = Points(table[["x", "y"]].to_numpy(), table["t"].to_numpy())
    order = order_points(points)
    points, y = points.take(order), (table["v"] - 1 - table["z"] / 2).to_numpy()[order]
    grid, log_mass = np.exp(stats.norm(0, 2).ppf((np.arange(150) + 0.5) / 150)), []
    for decay in grid:

        def function(h, u, decay=decay):
            return gneiting(h, u, 1.0, 2.0, decay, 0.9)

        sets = [most_correlated(function, points, row, 2) for row in range(14)]
        matrix = covariance(function, *points) + 0.1 * np.eye(14)
        log_mass.append(product_of_conditionals(matrix, sets, y))
    found = (fit.idata["posterior"]["time_decay"].to_numpy().reshape(-1, 1) <= grid).mean(axis=0)
    assert np.abs(found - np.cumsum(special.softmax(log_mass))).max() < 0.05
