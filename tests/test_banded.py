"""The banded solver, the tapered kernel and the splines, against dense algebra."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_moments, finite_differences, tapered_covariance
from scipy import stats
from scipy.interpolate import RBFInterpolator

from stgp.data import CyclicSpline, ThinPlateSpline, tensor_basis
from stgp.distributions import Banded, BandedRegression
from stgp.kernels import Matern, TemporalExponential, TemporalTaper
from stgp.solvers import banded_plan

VALUES = np.array([1.3, 4.0, 0.2])


def kernel(values):
    return (
        Matern(values[0], values[1], 2.0) * TemporalExponential(1.0, values[2]) * TemporalTaper(4)
    )


def design(seed, readings=120, longest=9):
    """Shuffled rows of readings at six sites. A quarter of them span several days."""
    rng = np.random.default_rng(seed)
    lengths = np.where(rng.random(readings) < 0.25, rng.integers(1, longest + 1, readings), 1)
    reading = np.repeat(np.arange(readings), lengths)
    times = rng.integers(-20, 40, readings)[reading] + np.concatenate([*map(np.arange, lengths)])
    order, site = rng.permutation(len(times)), rng.integers(6, size=readings)[reading]
    return rng.random((6, 2))[site[order]], times[order], reading[order]


@pytest.fixture(scope="module")
def case():
    (coords, times, reading), rng = design(0), np.random.default_rng(1)
    weights, noise, y = (
        rng.normal(size=len(times)),
        rng.uniform(0.05, 0.5, 120),
        rng.normal(size=120),
    )
    plan, mixing = banded_plan(coords, times, 4, reading=reading), np.eye(120)[:, reading] * weights
    assert plan.blocks > 3
    dense = mixing @ tapered_covariance(VALUES, 4, coords, times) @ mixing.T + np.diag(noise)

    def build(values):
        return Banded(kernel(values), plan, weights=weights, nugget=noise, loc=0.3)

    return build, dense, y, mixing, (coords, times)


def test_density_solve_and_gradient(case):
    build, dense, y, *_ = case
    density = jax.jit(lambda values: build(values).log_prob(y))
    assert density(VALUES) == pytest.approx(
        stats.multivariate_normal(cov=dense).logpdf(y - 0.3), abs=1e-8
    )
    solved = jax.jit(lambda values: build(values).solve(y))(VALUES)
    np.testing.assert_allclose(solved, np.linalg.solve(dense, y - 0.3), atol=1e-8)
    np.testing.assert_allclose(jax.grad(density)(VALUES), finite_differences(density, VALUES), 1e-5)


def test_the_regression_integrates_its_effects_out(case):
    build, dense, y, *_ = case
    columns = np.random.default_rng(2).normal(size=(120, 3))
    found = jax.jit(lambda values: BandedRegression(build(values), columns).log_prob(y))(VALUES)
    expected = stats.multivariate_normal(cov=dense + columns @ columns.T).logpdf(y - 0.3)
    assert found == pytest.approx(expected, abs=1e-8)


def test_conditioning_at_old_and_new_places_and_days(case):
    build, dense, y, mixing, (coords, times) = case
    new = (
        np.vstack([coords[:2], [[0.5, 0.5]] * 3, [[0.6, 0.5]]]),
        np.append(times[:2], [3, 4, 90, 3]),
    )
    prior = tapered_covariance(VALUES, 4, np.vstack([new[0], coords]), np.append(new[1], times))
    cross = prior[:6, 6:] @ mixing.T
    mean = cross @ np.linalg.solve(dense, y - 0.3)
    np.testing.assert_allclose(build(VALUES).conditional_mean(y, *new)[:, 0], mean, atol=1e-8)
    draws = build(VALUES).conditional_sample(jax.random.key(0), y, *new, (5000,))[..., 0]
    assert_moments(draws, mean, prior[:6, :6] - cross @ np.linalg.solve(dense, cross.T))


@given(st.integers(0, 999), st.integers(1, 80), st.integers(1, 70))
def test_no_pair_is_dropped_however_long_the_readings(seed, readings, longest):
    coords, times, reading = design(seed, readings, longest)
    plan = jax.device_get(banded_plan(coords, times, 4, reading=reading))
    near = np.argwhere(np.abs(times[:, None] - times) < 4)
    assert {*map(frozenset, near)} == {*map(frozenset, plan.pairs[:2].T)}
    assert np.ptp(plan.position[reading[near]] // plan.width, axis=1).max() <= 1


def test_unsuited_input_is_refused():
    coords, times, reading = design(0)
    with pytest.raises(ValueError, match="does not end within"):
        Banded(kernel(VALUES), banded_plan(coords, times, 3), nugget=0.1)
    with pytest.raises(ValueError, match="whole numbers, but"):
        banded_plan(coords, times / 2, 3)
    with pytest.raises(ValueError, match="without gaps"):
        banded_plan(coords, times, 3, reading=2 * reading)
    with pytest.raises(ValueError, match="would need"):
        banded_plan(np.zeros((30_000, 2)), np.zeros(30_000), 3)


def test_the_papers_two_correlations():
    assert Matern(1.0, 2 * 2**0.5 * 0.054, 2.0)(35.0) == pytest.approx(0.05, abs=0.003)
    in_time = TemporalExponential(1.0, 0.12) * TemporalTaper(7)
    np.testing.assert_allclose(in_time(0.0, [1, 7, 8]), [0.70, 0, 0], rtol=0.005)


@given(st.integers(3, 12), st.floats(0.5, 400), st.integers(0, 99))
def test_the_cyclic_spline_is_periodic_and_smooth(count, period, seed):
    spline, values = CyclicSpline(count, period), np.random.default_rng(seed).normal(size=count)
    x = np.linspace(-period, period, 1200 * count + 1)
    curve = spline.basis(x) @ values
    np.testing.assert_allclose(spline.basis(spline.knots) @ values, values, atol=1e-10)
    np.testing.assert_allclose(spline.basis(x + 3 * period) @ values, curve, atol=1e-9)
    bends = np.diff(curve, 2) / (x[1] - x[0]) ** 2
    assert np.abs(np.diff(bends)).max() < 0.01 * np.abs(bends).max()
    assert values @ spline.penalty @ values == pytest.approx(period * np.mean(bends**2), rel=0.01)


def test_the_thin_plate_spline_and_its_roughness():
    rng = np.random.default_rng(0)
    knots, values = 1000 * rng.random((8, 2)) + 5e6, rng.normal(size=8)
    spline, axis = ThinPlateSpline(knots), 500 + 300 * np.sinh(np.linspace(-5, 5, 500))
    grid = 5e6 + np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    surface = spline.basis(grid) @ values
    np.testing.assert_allclose(surface[::97], RBFInterpolator(knots, values)(grid[::97]), atol=1e-6)
    slopes = np.gradient(surface.reshape(500, 500), axis, axis)
    squares = sum(bend**2 for slope in slopes for bend in np.gradient(slope, axis, axis))
    roughness = np.trapezoid(np.trapezoid(squares, axis), axis)
    assert values @ spline.penalty @ values == pytest.approx(roughness, rel=0.06)
    vectors, own = spline.modes()
    np.testing.assert_allclose(vectors.T @ spline.penalty @ vectors, np.diag(own), atol=1e-12)
    with pytest.raises(ValueError, match="not on one line"):
        ThinPlateSpline(np.outer(range(5), [1, 2]))
    assert tensor_basis([[1, 2]], [[3, 4, 5]]).tolist() == [[3, 4, 5, 6, 8, 10]]
