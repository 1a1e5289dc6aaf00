"""The covariate-weighted kernel, and the solvers' paths for it, against dense algebra."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    finite_differences,
    mixture_covariance,
    network,
    product_of_conditionals,
)
from scipy.special import expit

from stgp.distributions import StateSpace, Vecchia, VecchiaRegression
from stgp.kernels import Exponential, Gneiting, Mixture, TemporalExponential
from stgp.kernels.mixture import covariance_between, ratios_of
from stgp.solvers import adaptive_plan, covariance_matrix, network_plan, vecchia_plan
from stgp.workflow.serialization import from_json, to_json

FIELDS = np.array([[1.3, 2.0, 0.3], [0.5, 6.0, 1.5], [0.8, 0.5, 0.9]])  # Variance and two decays.
SLOPES = np.array([[0.0, 0.0, 0.0], [0.3, 1.0, -0.5], [-0.4, -0.8, 0.7]])


def mixture(fields=FIELDS, slopes=SLOPES):
    parts = [Exponential(v, s) * TemporalExponential(1.0, t) for v, s, t in fields]
    return Mixture(parts, ["a", "b"], slopes[1:] - slopes[0])


def readings(layout):
    rng = np.random.default_rng(0)
    coords, times = network(6, 8) if layout == "network" else (rng.random((41, 2)), rng.random(41))
    return coords, times, rng.normal(size=(41, 2)), rng.normal(size=41)


@given(st.integers(0, 10**6), st.floats(0, 20))
def test_is_positive_definite_and_matches_the_formula(seed, steepness):
    rng = np.random.default_rng(seed)
    fields, slopes = rng.lognormal(0, 1.5, (3, 3)), steepness * rng.normal(size=(3, 3))
    (coords, times), x = network(6, 8, seed=seed), rng.normal(size=(41, 2))
    matrix = np.asarray(covariance_matrix(mixture(fields, slopes), coords, times, covariates=x))
    expected = mixture_covariance(fields, slopes, coords, times, x)
    np.testing.assert_allclose(matrix, expected, atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10 * matrix.max()


def test_gives_the_two_patterns_of_figure_1():
    s = np.linspace(-1, 1, 161)
    kernel = Mixture([Exponential(1.0, 1 / 0.02), Exponential(1.0, 1 / 0.5)], ["x"], [[0.0, 2.0]])

    def figure(x):
        """Its weights sum to 1, where those of (12) have squares that do."""
        w, h = expit(x), np.abs(s[:, None] - s)
        expected = np.outer(1 - w, 1 - w) * np.exp(-h / 0.02) + np.outer(w, w) * np.exp(-h / 0.5)
        norm = np.hypot(w, 1 - w)
        found = np.asarray(covariance_matrix(kernel, s, covariates=x)) * np.outer(norm, norm)
        np.testing.assert_allclose(found, expected, rtol=1e-10)
        return found

    # Places 0.1 apart are the more alike the further they are from the middle.
    apart = np.diag(figure(s**2), 8)
    assert np.all(np.diff(apart[76:]) > 0)
    assert np.all(np.diff(apart[:77]) < 0)
    # A crest is more like the next crest than like the trough between.
    crest = figure(np.sin(4 * np.pi * s))[90]
    assert crest[130] > 1.5 * crest[110]


def test_one_component_is_the_stationary_kernel():
    coords, times, x, _ = readings("network")
    field = Gneiting(1.3, 2.0, 0.7, 0.6)
    found = covariance_matrix(Mixture([field], ["a", "b"]), coords, times, covariates=x)
    np.testing.assert_allclose(found, covariance_matrix(field, coords, times), rtol=1e-12)


def test_composes_with_sums_products_and_other_mixtures():
    coords, times, x, _ = readings("network")
    other = Mixture([Exponential(1.0, 1.0), Exponential(2.0, 3.0)], ["b"], [[0.2, 0.9]])
    kernel = (mixture() + Exponential(0.4, 1.5)) * other
    first = mixture_covariance(FIELDS, SLOPES, coords, times, x)
    first += mixture_covariance([[0.4, 1.5, 0]], SLOPES[:1], coords, times, x)
    slopes = np.array([[0, 0], [0.2, 0.9]])
    second = mixture_covariance([[1, 1, 0], [2, 3, 0]], slopes, coords, times, x[:, 1:])
    found = covariance_matrix(kernel, coords, times, covariates=x)
    np.testing.assert_allclose(found, first * second, rtol=1e-10)


@pytest.mark.parametrize("layout", ["network", "scattered"])
def test_vecchia_density_and_gradient(layout, request, either_path):
    if layout == "scattered":  # So few points would be tabulated too.
        request.getfixturevalue("untabulated")
    coords, times, x, y = readings(layout)
    plan = vecchia_plan(coords, times, neighbors=4, covariates=x)
    assert (plan.table is not None) == (layout == "network")

    def unpack(point):
        return point[:9].reshape(3, 3), point[9:18].reshape(3, 3), point[18]

    def dense(point):
        fields, slopes, nugget = unpack(point)
        matrix = mixture_covariance(fields, slopes, coords, times, x) + nugget * np.eye(41)
        return product_of_conditionals(matrix, plan.neighbors, y)

    def one_pass(point):
        fields, slopes, nugget = unpack(point)
        return Vecchia(mixture(fields, slopes), plan, nugget=nugget).log_prob(y)

    def two_passes(point):
        fields, slopes, nugget = unpack(point)
        errors = Vecchia(mixture(fields, slopes), plan, nugget=nugget)
        return VecchiaRegression(errors, np.zeros((41, 1))).log_prob(y)

    point = np.concatenate([FIELDS.ravel(), SLOPES.ravel(), [0.2]])
    expected = finite_differences(dense, point)
    for function in (one_pass, two_passes)[: 1 + (layout == "network")]:
        value, gradient = jax.jit(jax.value_and_grad(function))(point)
        assert value == pytest.approx(dense(point), rel=1e-10)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@given(st.permutations(range(3)))
def test_effects_follow_the_formula_whatever_the_labels(order):
    points = np.array([[0.0, 0.0], [0.3, 0.0], [0.0, 0.0]]), np.array([0.0, 0.0, 2.0])
    base, *raised = (
        mixture_covariance(FIELDS, SLOPES, *points, np.tile(x, (3, 1)))[0]
        for x in ([0, 0], [2, 0], [0, 2])
    )
    expected = np.transpose(raised / base)
    expected[1:] /= expected[0]
    between = functools.partial(covariance_between, mixture(FIELDS[order], SLOPES[order]))
    found = ratios_of(between, 2, 0.3, 2.0)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_parameters_have_names_and_are_saved():
    kernel = Mixture([Exponential(), Exponential(space_decay=2.0)], ["wind"]) + Exponential()
    names = "variance space_decay variance_2 space_decay_2 Intercept_slope_2 wind_slope_2"
    assert list(kernel.parameters()) == [*names.split(), "variance_3", "space_decay_3"]
    changed = kernel.with_parameters({"wind_slope_2": -0.5})
    assert changed.left.slopes == ((None, -0.5),)
    assert from_json(to_json(changed)) == changed


COORDS, TIMES, X, Y = readings("network")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mixture(Exponential(), ["a"]), "must be a list"),
        (lambda: Mixture([Exponential()], ["a", "a"]), "distinct names"),
        (lambda: Mixture([Exponential()] * 2, ["a"], [0.0, 1.0]), r"shape \(1, 2\)"),
        (lambda: Mixture([Exponential()] * 2, ["a"]).weights([[1.0]]), "no value for some slopes"),
        (lambda: covariance_matrix(mixture(), COORDS, TIMES), "Give their values as covariates="),
        (lambda: covariance_matrix(mixture(), COORDS, covariates=Y), "a column for each of"),
        (lambda: covariance_matrix(mixture(), COORDS, covariates=X.T), r"shape \(41, q\)"),
        (lambda: vecchia_plan(COORDS, covariates=X[1:]), r"shape \(41, q\)"),
        (lambda: vecchia_plan(COORDS, covariates=X * np.nan), r"not finite in rows \[0, 1"),
        (lambda: Vecchia(mixture(), vecchia_plan(COORDS, neighbors=2)).log_prob(Y), "covariates="),
        (lambda: Vecchia(mixture(), adaptive_plan(COORDS, TIMES, kernel=mixture())), "stationary"),
        (lambda: StateSpace([mixture()], network_plan(COORDS, TIMES)), "not separable"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
