"""The baselines, the criteria and the log likelihood, against dense algebra."""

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
    network,
    prior_covariance,
)
from scipy import optimize, stats

import stgp
from stgp.inference.diagnostics import import_arviz
from stgp.kernels import Exponential

KERNEL, FUNCTION = KERNELS["gneiting (6.1)"]
PRIORS = {**COEFFICIENTS, "nugget": 0.3}
TABLE = frame(*network(4, 4))
NEW = frame(np.array([[0.5, 0.5], [0.5, 0.5], [0.1, 0.8], [2, 2]]), [1, 1, 2.5, 0], seed=1)


def low_rank(table):
    """Return the predictive process's smooth part, with 2 x 2 x 3 knots, and what it loses."""
    axes = [
        np.linspace(TABLE[c].min(), TABLE[c].max(), k)
        for c, k in zip("xyt", (2, 2, 3), strict=True)
    ]
    points = np.vstack([np.stack(np.meshgrid(*axes), -1).reshape(-1, 3), table[["x", "y", "t"]]])
    full = covariance(FUNCTION, points[:, :2], points[:, 2])
    smooth = full[12:, :12] @ np.linalg.solve(full[:12, :12], full[:12, 12:])
    return smooth, np.diag(full)[12:] - np.diag(smooth)


@pytest.fixture(scope="module", params=["Regression", "ExactGP", "PredictiveProcess", "DNNGP"])
def fitted(request):
    """A fit with a known covariance, and the prior covariance of its noiseless values."""
    own = {} if request.param == "Regression" else {"kernel": KERNEL}
    own |= {"knots": (2, 2, 3)} if request.param == "PredictiveProcess" else {}
    model = getattr(stgp, request.param)("v ~ z", **PLACE, priors=PRIORS, **own)
    both = pd.concat([TABLE, NEW])
    matrix = prior_covariance(FUNCTION if len(own) == 1 else lambda h, u: 0 * h, both)
    lost = np.zeros(len(both))
    if request.param == "PredictiveProcess":
        smooth, lost = low_rank(both)
        matrix += smooth
    return model.fit(TABLE, draws=1000, progress=False), matrix, lost


def test_predictions_match_kriging_after_saving(fitted, tmp_path):
    fit, matrix, lost = fitted
    fit.save(tmp_path / "fit.nc")
    loaded = stgp.load(tmp_path / "fit.nc")
    assert (type(loaded.model), repr(loaded)) == (type(fit.model), repr(fit))
    matrix = matrix + np.diag(lost)
    matrix[14, 15] = matrix[15, 14] = matrix[14, 15] + lost[14]  # Those two rows are one point.
    mean, spread = condition(matrix, TABLE["v"].to_numpy() - 1, 0.3)
    draws = loaded.predict(NEW, draws=4000, progress=False).draws.to_numpy()
    assert_moments(draws, 1 + mean, spread + 0.3 * np.eye(4))


@pytest.mark.slow
def test_criteria_match_their_closed_forms(fitted):
    fit, matrix, lost = fitted
    prior, noise, y = matrix[:14, :14], 0.3 + lost[:14], TABLE["v"].to_numpy()
    hat = prior @ np.linalg.inv(prior + np.diag(noise))
    mean, p_d = 1 + hat @ (y - 1), np.trace(hat)
    g, p = np.sum((y - mean) ** 2), np.sum(noise * (1 + np.diag(hat)))
    dic = -2 * stats.norm(mean, np.sqrt(noise)).logpdf(y).sum() + 2 * p_d
    expected = {"dic": dic, "p_d": p_d, "g": g, "p": p, "d": g + p}
    assert fit.criteria(draws=4000, progress=False).to_dict() == pytest.approx(expected, rel=0.04)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_matches_leaving_each_reading_out(fitted):
    fit, matrix, lost = fitted
    precision = np.linalg.inv(matrix[:14, :14] + np.diag(0.3 + lost[:14]))
    errors, sd = precision @ (TABLE["v"] - 1) / np.diag(precision), np.diag(precision) ** -0.5
    idata = fit.idata_for_loo(draws=4000, progress=False)
    assert idata["log_likelihood"].attrs["given"] == "all other readings"
    loo = import_arviz().loo(idata, pointwise=True)
    found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    reliable, exact = np.asarray(loo.pareto_k < 0.7), stats.norm(0, sd).logpdf(errors)
    assert reliable.sum() >= 10
    np.testing.assert_allclose(np.asarray(found)[reliable], exact[reliable], atol=0.15)
    found = fit.residuals(held_out=True, progress=False)["residual"]
    np.testing.assert_allclose(found, errors, atol=1e-7)


def test_a_regressions_variance_matches_quadrature():
    priors = {**COEFFICIENTS, "nugget": dist.LogNormal(-1.0, 1.0)}
    fit = stgp.Regression("v ~ z", **PLACE, priors=priors).fit(
        TABLE, target_ess=3000, progress=False
    )
    grid = np.exp(stats.norm(-1).ppf((np.arange(500) + 0.5) / 500))
    matrix = prior_covariance(lambda h, u: 0 * h, TABLE)
    mass = [
        stats.multivariate_normal(cov=matrix + v * np.eye(14)).pdf(TABLE["v"] - 1) for v in grid
    ]
    found = (fit.idata["posterior"]["nugget"].to_numpy().reshape(-1, 1) <= grid).mean(axis=0)
    assert np.abs(found - np.cumsum(mass) / np.sum(mass)).max() < 0.04


def test_a_fit_at_the_mode_says_so():
    priors = {**PRIORS, "variance": dist.LogNormal(0.0, 1.0)}
    model = stgp.ExactGP("v ~ z", **PLACE, kernel=Exponential(space_decay=2.0), priors=priors)
    fit = model.fit(TABLE, sampler="mode", progress=False)

    def objective(log):
        matrix = prior_covariance(lambda h, u: np.exp(log - 2 * h), TABLE) + 0.3 * np.eye(14)
        return log**2 / 2 - stats.multivariate_normal(cov=matrix).logpdf(TABLE["v"] - 1)

    summary = fit.summary()
    best = optimize.minimize_scalar(objective).x
    assert np.log(summary.loc["variance", "mean"]) == pytest.approx(best, abs=0.1)
    assert summary.loc["variance", "sd"] < 1e-12 < summary.loc["z", "sd"]
    assert (fit.sampler, fit.converged) == ("mode", False)
    assert "not sampled" in repr(fit)
