"""The Kalman smoother that preconditions a network's solves, and the circles that wrap its time."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import gneiting
from scipy.spatial.distance import cdist

from stgp.kernels import Exponential, Gneiting, Kernel, TemporalExponential
from stgp.solvers.iterative.bases import short_circle
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.iterative.kalman import plan_smoother
from stgp.solvers.points import Points

DAILY = Calendar(0.0, 1.0)


def network(stations=6, days=80):
    """Clustered and shuffled, with gaps, empty days, and second readings of some cells."""
    rng = np.random.default_rng(0)
    places = rng.random((2, 2))[np.arange(stations) % 2] + rng.normal(0, 0.05, (stations, 2))
    day, station = np.divmod(rng.permutation(stations * days)[: stations * days * 3 // 4], stations)
    rows = np.flatnonzero((day < 20) | (day > 26))
    return Points(places[station], 1.0 * day).take(np.append(rows, rows[:15]))


@pytest.mark.parametrize(
    ("parameters", "nugget"),
    [
        ((1.0, 1.2, 3.0, 0.15), 0.01),
        ((1.0, 10.0, 1.0, 0.9), 1.0),
        ((1.0, 1.0, 0.02, 0.5), 0.3),
        ((1e40, 1.2, 3.0, 0.15), 1e39),
    ],
)
def test_the_smoother_is_near_the_inverse_of_the_covariance(parameters, nugget):
    coords, times = known = network()
    noise = nugget * np.linspace(0.5, 2, len(times))
    matrix = gneiting(cdist(coords, coords), times[:, None] - times, *parameters) + np.diag(noise)
    root = np.linalg.cholesky(matrix)
    white = root.T @ plan_smoother(Gneiting(*parameters), noise, known, DAILY).solve(root)
    np.testing.assert_allclose(white, white.T, atol=1e-3)
    np.testing.assert_allclose(np.log(np.linalg.eigvalsh(white)), 0, atol=np.log(1.6))


class Weekly(Kernel):
    def evaluate(self, distance, lag):
        return jnp.exp(-distance) * jnp.cos(2 * np.pi * lag / 7)


def test_cycles_and_sparse_networks_are_left_to_vecchia():
    known = network()
    assert plan_smoother(Weekly(), np.full(len(known.times), 0.1), known, DAILY) is None
    visits = Points(np.random.default_rng(0).random((300, 2)), np.arange(300.0) % 30)
    assert plan_smoother(Gneiting(1.0, 1.0, 1.0, 0.5), np.ones(300), visits, DAILY) is None


@given(st.integers(2, 1500), st.floats(-3, 1))
def test_a_short_circle_keeps_the_variance_of_the_whole_mean(span, power):
    decay, ticks = 10.0**power, np.arange(span)
    length = short_circle(
        Exponential(1.0, 1.0) * TemporalExponential(1.0, np.asarray(decay)), span, 1
    )
    if length is None:
        assert span < 100 or decay * span < 10
        return
    lags = np.abs(ticks[:, None] - ticks)
    wrapped, true = np.exp(-decay * np.minimum(lags, length - lags)), np.exp(-decay * lags)
    assert span < length < 2 * span
    assert length % 2 == 0
    assert np.abs(wrapped - true).max() <= 0.02
    assert wrapped.sum() <= 1.02 * true.sum()
