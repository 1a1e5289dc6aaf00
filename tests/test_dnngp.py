"""The whole model against dense algebra."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from reference import (
    COEFFICIENTS,
    KERNELS,
    PLACE,
    assert_moments,
    condition,
    covariance,
    frame,
    gneiting,
    network,
    prior_covariance,
)
from scipy import special, stats
from scipy.spatial.distance import cdist

import stgp
from stgp.engine.gaussian import program
from stgp.kernels import Exponential, Gneiting, Matern


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
@pytest.mark.optimized
def test_posterior_matches_quadrature(sampler):
    table = frame(*network(3, 3, missing=0))
    table["t"] *= 2
    decay = stats.lognorm(1.0, scale=0.3)
    priors = {**COEFFICIENTS, "time_decay": dist.LogNormal(np.log(0.3), 1.0), "nugget": 0.05}
    model = stgp.DNNGP("v ~ z", **PLACE, kernel=Gneiting(0.3, 2.0), priors=priors)
    fit = model.fit(table, sampler=sampler, target_ess=3000, progress=False)

    # The midpoint rule over the quantiles of both priors.
    levels = (np.arange(60) + 0.5) / 60
    log_mass, slope = np.empty((2, 60, 60))
    for i, j in np.ndindex(60, 60):
        parameters = 0.3, 2.0, decay.ppf(levels[i]), levels[j]
        matrix = prior_covariance(lambda h, u, p=parameters: gneiting(h, u, *p), table)
        matrix += 0.05 * np.eye(len(table))
        log_mass[i, j] = stats.multivariate_normal(cov=matrix).logpdf(table["v"] - 1)
        slope[i, j] = table["z"] @ np.linalg.solve(matrix, table["v"] - 1)
    mass = special.softmax(log_mass)

    posterior = fit.idata["posterior"]
    edges = np.arange(1, 61) / 60
    found = {0: decay.cdf(posterior["time_decay"]), 1: posterior["interaction"].to_numpy()}
    for axis, draws in found.items():
        exact = np.cumsum(mass.sum(axis=1 - axis))
        assert np.abs(exact - edges).max() > 0.1  # The data have moved the prior.
        assert np.abs((draws.reshape(-1, 1) <= edges).mean(axis=0) - exact).max() < 0.03
    row = fit.summary().loc["z"]
    assert abs(row["mean"] - (mass * slope).sum()) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])


@pytest.fixture(scope="module")
def fixed():
    """A fit whose covariance is known, so that prediction is kriging."""
    table = frame(*network(4, 4))
    model = stgp.DNNGP(
        "v ~ z", **PLACE, kernel=KERNELS["network"][0], priors={**COEFFICIENTS, "nugget": 0.1}
    )
    return table, model.fit(table, draws=1000, progress=False)


@pytest.mark.parametrize("kind", ["latent", "response"])
def test_joint_predictions_match_dense_kriging(fixed, kind):
    table, fit = fixed
    old = table[["x", "y"]].to_numpy()[0]
    coords = np.array([[0.5, 0.5], [0.5, 0.5], [0.5, 0.5], [0.52, 0.5], old, old, [3, 3]])
    new = frame(coords, [1, 1, 7.5, 1, table["t"][0], -2, 2], seed=1).set_axis(list("gfedcba"))
    draws = fit.predict(new, draws=4000, kind=kind, progress=False).draws
    assert list(draws["row"]) == list("gfedcba")
    joint = prior_covariance(KERNELS["network"][1], pd.concat([table, new]))
    mean, matrix = condition(joint, table["v"].to_numpy() - 1, 0.1)
    assert_moments(draws.to_numpy(), 1 + mean, matrix + 0.1 * (kind == "response") * np.eye(7))


def test_more_draws_than_the_posterior_has_are_all_different(fixed):
    table, fit = fixed
    draws = fit.predict(table[:1], draws=4500, progress=False).draws
    assert draws.shape == (4500, 1)
    assert len(np.unique(draws)) == 4500


def test_the_program_simulates_its_own_model(fixed):
    table, fit = fixed
    inputs = fit._trained.form.planned()

    def simulate(key):
        return handlers.trace(handlers.seed(handlers.uncondition(program), key)).get_trace(inputs)[
            "_y"
        ]["value"]

    draws = jax.jit(jax.vmap(simulate))(jax.random.split(jax.random.key(0), 5000))
    matrix = prior_covariance(KERNELS["network"][1], table) + 0.1 * np.eye(len(table))
    assert_moments(np.array(draws), 1.0, matrix)


@pytest.mark.slow
@pytest.mark.optimized
def test_few_neighbors_on_a_dense_grid_stay_close_to_kriging():
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 25)] * 2), axis=-1).reshape(-1, 2)
    coords = np.vstack([rng.random((60, 2)), grid])
    matrix = np.exp(-3 * cdist(coords, coords))
    table = frame(coords[:60], 0.0)
    table["v"] = np.linalg.cholesky(matrix[:60, :60] + 0.1 * np.eye(60)) @ rng.normal(size=60)
    settings = {"kernel": Exponential(1.0, 3.0), "priors": {"Intercept": 0, "nugget": 0.1}}
    fit = stgp.DNNGP("v ~ 1", coords=("x", "y"), neighbors=10, **settings).fit(
        table, progress=False
    )
    new = frame(grid, 0.0).assign(area="all")
    prediction = fit.predict(new, draws=1500, kind="latent", progress=False)
    mean, spread = condition(matrix, table["v"].to_numpy(), 0.1)
    summary, sd = prediction.summary(), np.sqrt(np.diag(spread))
    assert np.sqrt(np.mean(((summary["mean"] - mean) / sd) ** 2)) < 0.12
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.1)
    areal = prediction.aggregate("area").summary()["sd"].item()
    assert areal == pytest.approx(np.sqrt(spread.mean()), rel=0.12)


def test_fixed_and_non_normal_coefficients():
    table = frame(*network(4, 4))
    priors = {"Intercept": 1.0, "z": dist.HalfNormal(1.0), "nugget": 0.5}
    model = stgp.DNNGP("v ~ z", **PLACE, kernel=Matern(1.3, 4.0, 1.5), priors=priors)
    fit = model.fit(table, target_ess=3000, progress=False)
    matrix = covariance(KERNELS["matern 1.5"][1], table[["x", "y"]], table["t"].to_numpy())
    weights = np.linalg.solve(matrix + 0.5 * np.eye(len(table)), table["z"])
    sd = (1 + weights @ table["z"]) ** -0.5
    center = sd**2 * weights @ (table["v"] - 1)
    exact = stats.truncnorm(-center / sd, np.inf, center, sd)
    assert list(fit.summary().index) == ["z"]
    draws = fit.idata["posterior"]["coefficients"].to_numpy().ravel()
    assert stats.kstest(draws, exact.cdf).statistic < 0.03
