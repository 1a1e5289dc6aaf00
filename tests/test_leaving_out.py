"""Leave-one-out, held-out residuals and folds without refitting, against dense algebra."""

import itertools

import numpy as np
import numpyro.distributions as dist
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
)
from scipy import stats

import stgp
from stgp.evaluation.cross_validation import _without
from stgp.kernels import StationEffect
from stgp.results.arviz import arrays_of

TABLE = frame(*network(4, 5))
TABLE = TABLE.assign(w=TABLE["x"] + 0.5, n=1 + TABLE.index % 3)
Y, DESIGN = TABLE["v"].to_numpy(), np.column_stack([np.ones(len(TABLE)), TABLE["z"]])
PRIORS, (GNEITING, FORMULA) = COEFFICIENTS | {"nugget": 0.3}, KERNELS["gneiting (6.1)"]
FIELD = {"variance": 0.8, "space_decay": 2.0, "time_decay": 0.5}


def at_rows(formula):
    return covariance(formula, TABLE[["x", "y"]], TABLE["t"].to_numpy())


def with_levels(data):
    data.observe_process(data.kernel(GNEITING + StationEffect(0.4)))


NOISE, LEVELS = 0.3 * np.eye(len(Y)), at_rows(lambda h, u: 0.4 * (h == 0))
SEPARABLE = at_rows(lambda h, u: 0.8 * np.exp(-2 * h - 0.5 * u))
TREND = {"static_variance": 0.4, "static_space_decay": 1.0}


def through_knots():
    """The knots are the corners of the table's box, in space and time."""
    rows = TABLE[["x", "y", "t"]].to_numpy()
    corners = list(itertools.product(*zip(rows.min(axis=0), rows.max(axis=0), strict=True)))
    both = np.vstack([corners, rows])
    matrix = covariance(FORMULA, both[:, :2], both[:, 2])
    kriged = matrix[8:, :8] @ np.linalg.solve(matrix[:8, :8], matrix[:8, 8:])
    return kriged + np.diag(np.diag(matrix[8:, 8:] - kriged))


# The model, its settings, and the covariance of its readings given the coefficients.
MODELS = {
    "Regression": ({}, NOISE),
    "ExactGP": ({"kernel": GNEITING + StationEffect(0.4)}, at_rows(FORMULA) + LEVELS + NOISE),
    "PredictiveProcess": ({"kernel": GNEITING, "knots": (2, 2, 2)}, through_knots() + NOISE),
    "RuralUrban": (
        {"weight": None, "count": "n", "smoothness": 0.5, "priors": PRIORS | FIELD},
        SEPARABLE + NOISE / TABLE["n"].to_numpy(),
    ),
    "CovariateMixture": (
        {"covariance": "~ w", "components": 1, "neighbors": None, "priors": PRIORS | FIELD | TREND},
        SEPARABLE + at_rows(lambda h, u: 0.4 * np.exp(-h)) + NOISE,
    ),
    "Variant": ({"program": with_levels, "neighbors": 16}, at_rows(FORMULA) + LEVELS + NOISE),
}


@pytest.fixture(scope="module", params=list(MODELS))
def fitted(request):
    """A fit, and the covariance of its readings, whose mean is 1."""
    settings, matrix = MODELS[request.param]
    model = getattr(stgp, request.param)("v ~ z", **PLACE, **{"priors": PRIORS} | settings)
    return model.fit(TABLE, draws=1000, progress=False), matrix + DESIGN * [4, 1] @ DESIGN.T


def left_out(matrix, residuals):
    precision = np.linalg.inv(matrix)
    return precision @ residuals / np.diag(precision), np.diag(precision) ** -0.5


def test_held_out_residuals_leave_the_reading_out_of_the_effects_too(fitted, monkeypatch):
    monkeypatch.setattr("stgp.distributions.linear._MAX_CELLS", 3 * len(Y))
    fit, matrix = fitted
    found = fit.residuals(held_out=True, progress=False)
    np.testing.assert_allclose(found["residual"], left_out(matrix, Y - 1)[0], atol=1e-7)
    np.testing.assert_allclose(found["fitted"] + found["residual"], Y)


def test_log_likelihoods_are_given_the_other_readings_and_the_effects(fitted):
    fit, matrix = fitted
    idata = fit.idata_for_loo(draws=8, progress=False)
    draw = idata["posterior"].isel(chain=1, draw=1)
    matrix, residuals = (
        matrix - DESIGN * [4, 1] @ DESIGN.T,
        Y - DESIGN @ draw["coefficients"].values,
    )
    if "station_level" in draw:
        matrix = matrix - LEVELS
        residuals -= draw["station_level"].values[TABLE["x"].factorize()[0]]
    errors, sd = left_out(matrix, residuals)
    assert idata["log_likelihood"].attrs["given"] == "all other readings"
    np.testing.assert_allclose(idata["log_likelihood"]["y"][1, 1], stats.norm.logpdf(errors, 0, sd))


def test_sampled_coefficients_are_left_out_by_weighting_the_draws():
    priors = PRIORS | {"z": dist.StudentT(1e6, 0.0, 1.0)}
    fit = stgp.Regression("v ~ z", **PLACE, priors=priors).fit(TABLE, draws=5000, progress=False)
    errors, sd = left_out(NOISE + DESIGN * [4, 1] @ DESIGN.T, Y - 1)
    found = fit.residuals(held_out=True, draws=20000, progress=False)["residual"]
    assert (abs(found - errors) < 0.1 * sd).all()
    assert _without(fit, Y > 1, 0) is None


def test_a_fold_draws_the_coefficients_from_the_other_rows(fitted):
    fit, matrix = fitted
    keep = (TABLE["x"] != TABLE["x"][0]).to_numpy()
    rest, cross = _without(fit, ~keep, 0), DESIGN[keep] * [4, 1]
    joint = np.block([[matrix[keep][:, keep], cross], [cross.T, np.diag([4, 1])]])
    mean, spread = condition(joint, Y[keep] - 1, 0.0)
    posterior = arrays_of(rest._tree, "posterior")
    assert_moments(posterior["coefficients"].reshape(-1, 2), mean + np.array([1, 0]), spread)
    np.testing.assert_array_equal(rest._trained.encoder.y, Y[keep])
    for name in posterior.keys() & {"station_level"}:  # Those of the stations that are left.
        cross = LEVELS[keep][:, keep][:, ~TABLE[keep].duplicated("x")]
        expected = cross.T @ np.linalg.solve(matrix[keep][:, keep], Y[keep] - 1)
        np.testing.assert_allclose(posterior[name].mean(axis=(0, 1)), expected, atol=0.05)


def test_a_fold_of_the_predictive_process_keeps_its_knots():
    settings, matrix = MODELS["PredictiveProcess"]
    model = stgp.PredictiveProcess("v ~ z", **PLACE, priors=PRIORS, **settings)
    fit, matrix = model.fit(TABLE, draws=1000, progress=False), matrix + DESIGN * [4, 1] @ DESIGN.T
    held = (TABLE["t"] > TABLE["t"].median()).to_numpy()  # The others span half of the time.
    order = np.argsort(held, kind="stable")
    mean, spread = condition(matrix[order][:, order], Y[~held] - 1, 0.0)
    once = ~TABLE[held].duplicated(["x", "t"]).to_numpy()  # Twins would share their correction.
    drawn = _without(fit, held, 0).predict(TABLE[held][once], draws=4000, progress=False).draws
    assert_moments(drawn.to_numpy(), mean[once] + 1, spread[once][:, once])
