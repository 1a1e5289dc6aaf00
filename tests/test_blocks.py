"""The block form and anisotropic kernels, against dense algebra."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import stgp
from stgp.distributions import StateSpace, Vecchia, VecchiaRegression
from stgp.kernels import Anisotropic, Exponential, Matern, Mixture, TemporalExponential
from stgp.solvers import block_plan, covariance_matrix, network_plan, vecchia_plan
from stgp.solvers.vecchia.grouping import choose_blocks
from stgp.workflow.serialization import from_json, to_json

THETA = np.array([1.3, 4.0, 0.6, -0.9, 0.4, 0.15])


def kernel_of(theta):
    return Anisotropic(Exponential(*theta[:2]), *theta[2:4]) + Matern(theta[4], 9.0, 1.5)


def dense(theta, coords):
    """Rotate and scale the plane as the documentation says."""
    r, angle = np.hypot(*theta[2:4]), np.arctan2(theta[3], theta[2]) / 2
    along = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    warped, x = (
        coords @ along * (np.hypot(1, r) + r) ** np.array([-0.5, 0.5]),
        9 * cdist(coords, coords),
    )
    rough = theta[0] * np.exp(-theta[1] * cdist(warped, warped))
    return rough + theta[4] * (1 + x) * np.exp(-x) + theta[5] * np.eye(len(coords))


def precision_of_blocks(matrix, blocks):
    precision = np.zeros_like(matrix)
    for block in blocks:
        for members, sign in ((block, 1), (block[:-16], -1)):
            at = np.ix_(members[members >= 0], members[members >= 0])
            precision[at] += sign * np.linalg.inv(matrix[at])
    return precision


@pytest.fixture(scope="module")
def points():
    rng = np.random.default_rng(0)
    coords = rng.random((150, 2))
    coords[1] = coords[0]
    return coords, rng.normal(size=150), rng.normal(size=(150, 2))


@pytest.mark.parametrize("shared", [False, True], ids=["one device", "all devices"])
def test_density_and_gradient(points, shared, monkeypatch, either_path):
    monkeypatch.setattr("stgp.solvers.devices._MIN_ITEMS_PER_DEVICE", 1 if shared else 1000)
    (coords, y, design), blocks = points, choose_blocks(points[0], 16, 8)

    def expected(theta):
        matrix = np.linalg.inv(precision_of_blocks(dense(theta, coords), blocks))
        return multivariate_normal(
            theta[6] * design[:, 0], matrix + theta[7] ** 2 * design @ design.T
        ).logpdf(y)

    def found(theta, plan):
        errors = Vecchia(kernel_of(theta), plan, nugget=theta[5], loc=theta[6] * design[:, 0])
        return VecchiaRegression(errors, theta[7] * design).log_prob(y)

    theta = np.append(THETA, [0.3, 0.8])
    value, gradient = jax.jit(jax.value_and_grad(found))(theta, block_plan(coords, neighbors=5))
    differences = [(expected(theta + h) - expected(theta - h)) / 2e-5 for h in 1e-5 * np.eye(8)]
    assert value == pytest.approx(expected(theta), rel=1e-10)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


def test_whitening_and_drawing(points, either_path):
    coords, y, _ = points
    errors = Vecchia(kernel_of(THETA), block_plan(coords, neighbors=5), nugget=THETA[5])
    precision = precision_of_blocks(dense(THETA, coords), choose_blocks(coords, 16, 8))
    matrix, normal = errors._solver().whitener(), multivariate_normal(cov=np.linalg.inv(precision))
    np.testing.assert_allclose(matrix.whiten_transposed(matrix.whiten(y)), precision @ y, atol=1e-9)
    np.testing.assert_allclose(matrix.precision_diagonal(), np.diag(precision))
    np.testing.assert_allclose(matrix.whiten(matrix.color(y)), y, atol=1e-9)
    np.testing.assert_allclose(errors.log_prob(np.stack([y, 2 * y])), normal.logpdf([y, 2 * y]))


@given(st.integers(1, 400), st.integers(1, 3), st.integers(1, 12), st.integers(0, 99))
def test_each_point_is_in_one_block_whose_set_came_earlier(count, dimension, size, seed):
    coords = np.random.default_rng(seed).integers(0, 12, (count, dimension)).astype(float)
    seen = []
    for block in choose_blocks(coords, 16, size):
        given = block[:size][block[:size] >= 0]
        assert len(set(given) & set(seen)) == len(given) == min(size, len(seen))
        seen += [point for point in block[size:] if point >= 0]
    assert sorted(seen) == list(range(count))


def test_blocks_are_as_accurate_as_the_plain_form():
    coords = np.random.default_rng(3).random((1200, 2))
    matrix, plan = np.exp(-10 * cdist(coords, coords)) + 0.1 * np.eye(1200), vecchia_plan(coords)

    def log_determinant(sets, own):
        """It exceeds the exact one by the divergence."""
        roots = (np.linalg.cholesky(matrix[np.ix_(s[s >= 0], s[s >= 0])]) for s in sets)
        counts = (sets[:, -own:] >= 0).sum(axis=1)
        return sum(np.log(np.diag(root)[-k:]).sum() for root, k in zip(roots, counts, strict=True))

    plain = log_determinant(np.column_stack([plan.neighbors, np.arange(1200)]), 1)
    assert (
        np.linalg.slogdet(matrix)[1] / 2
        < log_determinant(choose_blocks(coords, 16, 40), 16)
        < plain
    )


@pytest.mark.parametrize("sites", [3, 12], ids=["tabulated", "direct"])
def test_anisotropy_in_the_other_solvers(points, sites, request, either_path):
    coords, y = points[0][np.arange(12) % sites + 1], points[1][:12]
    if sites == 12:
        request.getfixturevalue("untabulated")
    plan = vecchia_plan(coords, neighbors=11)
    assert (plan.table is None) == (sites == 12)

    def expected(theta):
        return multivariate_normal(cov=dense(theta, coords)).logpdf(y)

    def found(theta):
        return Vecchia(kernel_of(theta), plan, nugget=theta[5]).log_prob(y)

    value, gradient = jax.jit(jax.value_and_grad(found))(THETA)
    differences = [(expected(THETA + h) - expected(THETA - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    np.testing.assert_allclose([value, *gradient], [expected(THETA), *differences], 1e-6, 1e-6)
    matrix = covariance_matrix(kernel_of(THETA), coords) + THETA[5] * np.eye(12)
    np.testing.assert_allclose(matrix, dense(THETA, coords))


def test_what_cannot_take_directions_or_blocks_says_so(points):
    kernel, coords = Anisotropic(Exponential(1.0, 1.0), 0.5, 0.0), points[0]
    assert from_json(json.loads(json.dumps(to_json(kernel)))) == kernel
    with pytest.raises(ValueError, match="A separable field cannot"):
        StateSpace(
            [kernel * TemporalExponential(1.0, 1.0)],
            network_plan(coords, np.zeros(150)),
            nugget=1.0,
        )
    with pytest.raises(ValueError, match="A Mixture cannot"):
        covariance_matrix(Mixture([kernel], ["x"]), coords, covariates=coords[:, 0])
    with pytest.raises(ValueError, match="Adaptive neighbours cannot"):
        stgp.solvers.adaptive_plan(coords, coords[:, 0], kernel=kernel)
    with pytest.raises(ValueError, match="needs time=None"):
        stgp.DNNGP("y ~ 1", coords=("a", "b"), time="t", neighbor_sets="blocks")


@pytest.mark.slow
@pytest.mark.optimized
def test_a_fit_by_blocks_finds_the_anisotropy_and_kriges(tmp_path, monkeypatch):
    monkeypatch.setattr("stgp.engine.neighbors._BLOCKS_FROM", 500)
    rng, truth = np.random.default_rng(1), np.array([1.0, 6.0, 0.6, -0.9, 0.0, 0.05])
    coords = rng.random((900, 2))
    matrix, gap = dense(truth, coords), np.hypot(*(coords - 0.5).T) < 0.17
    y = np.linalg.cholesky(matrix) @ rng.normal(size=900)
    table = pd.DataFrame({"a": coords[:, 0], "b": coords[:, 1], "y": y})
    model = stgp.DNNGP("y ~ 1", coords=("a", "b"), kernel=Anisotropic(Exponential()), neighbors=15)
    model.fit(table[~gap], progress=False).save(tmp_path / "fit.nc")
    fit = stgp.load(tmp_path / "fit.nc")
    summary = fit.summary().loc[["stretch", "shear"]]
    assert "in Vecchia blocks" in repr(fit)
    assert (abs(summary["mean"] - truth[2:4]) < 3 * summary["sd"]).all()
    assert (summary["sd"] < 0.3).all()

    weights = np.linalg.solve(matrix[~gap][:, ~gap], matrix[~gap][:, gap])
    sd = np.sqrt(np.diag(matrix[gap][:, gap] - matrix[gap][:, ~gap] @ weights))
    found = fit.predict(table[gap], progress=False).summary()
    assert np.mean(abs(found["mean"] - y[~gap] @ weights) / sd) < 0.2
    assert np.mean(found["sd"] / sd) == pytest.approx(1, abs=0.1)
    densities = fit.idata_for_loo(draws=8, progress=False)["log_likelihood"]["y"]
    precision = np.linalg.inv(matrix[~gap][:, ~gap])
    left_out = np.log(np.diag(precision) / (2 * np.pi)) - (precision @ y[~gap]) ** 2 / np.diag(
        precision
    )
    assert float(densities.mean()) == pytest.approx(left_out.mean() / 2, abs=0.02)
