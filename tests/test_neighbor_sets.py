"""The simple and the adaptive neighbour sets."""

from unittest import mock

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    KERNELS,
    Cauchy,
    covariance,
    gneiting,
    most_correlated,
    network,
    product_of_conditionals,
)
from scipy.spatial.distance import cdist

from stgp.distributions import Vecchia
from stgp.kernels import Gneiting, Kernel, Parameter
from stgp.kernels.monotone import rises_with_lag
from stgp.solvers import adaptive_plan
from stgp.solvers.points import Points
from stgp.solvers.vecchia.eligible import eligible_sets
from stgp.solvers.vecchia.ordering import order_points
from stgp.solvers.vecchia.plan import choose_sets


def lattice(side, times):
    x, y, t = (a.ravel() for a in np.meshgrid(np.arange(side), np.arange(side), times))
    return np.column_stack([x, y]).astype(float), t.astype(float)


def layout(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "lattice":  # Whole numbers make distances tie exactly.
        return lattice(3, np.arange(12))
    if kind == "uneven lattice":
        return lattice(3, np.cumsum(rng.integers(1, 3, 12)))
    if kind == "gaps":
        return network(9, 12, missing=0.3, seed=seed)
    if kind == "ties":
        return rng.integers(0, 4, (100, 2)).astype(float), rng.integers(0, 9, 100).astype(float)
    return rng.random((100, 2)), 10 * rng.random(100)


def missed(function, coords, times, count, by_speed):
    """Count the true nearest neighbours that are not eligible."""
    points = Points(coords, times)
    points = points.take(order_points(points))
    offsets, _, pattern = eligible_sets(points, count, by_speed=by_speed)
    return sum(
        len(set(most_correlated(function, points, row, count)) - set(row - offsets[pattern[row]]))
        for row in range(len(times))
    )


decays = st.floats(-3, 3).map(np.exp)


@settings(max_examples=120)
@given(
    st.sampled_from(["lattice", "uneven lattice", "gaps", "ties", "scattered"]),
    st.integers(0, 999),
    st.integers(1, 9),
    st.tuples(decays, decays, st.sampled_from([0.0, 1.0]) | st.floats(0.01, 1)),
    st.sampled_from(["gneiting", "sum", "separable", "space only"]),
)
def test_eligible_sets_hold_the_true_nearest_neighbors(kind, seed, count, values, form):
    c, a, kappa = values
    function = {
        "gneiting": lambda h, u: gneiting(h, u, 1.0, c, a, kappa),
        "sum": lambda h, u: gneiting(h, u, 1.0, c, a, kappa, 1.5, 0.7, 0.2) + 0.1 * np.exp(-h),
        "separable": lambda h, u: np.exp(-c * h - a * u),
        "space only": lambda h, u: np.exp(-c * h),
    }[form]
    with mock.patch(
        "stgp.solvers.vecchia.eligible._BATCH", 16
    ):  # Several blocks, as in a large network.
        assert missed(function, *layout(kind, seed), count, form in ("gneiting", "sum")) == 0


def test_rectangles_are_not_enough_for_gneitings_kernel():
    def function(h, u):
        return gneiting(h, u, 1.0, 20.0, 1.0, 1.0)

    assert missed(function, *layout("scattered", 0), 5, by_speed=False) > 0


def test_eligible_sets_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("stgp.solvers.vecchia.eligible._MAX_ENTRIES", 1000)
    with pytest.raises(ValueError, match="too much memory"):
        adaptive_plan(*layout("scattered", 0), kernel=Gneiting())


def test_eligible_sets_are_small_and_shared():
    points = Points(*lattice(6, np.arange(40)))
    found = eligible_sets(points.take(order_points(points)), 9, by_speed=False)
    assert found.offsets.shape[1] <= 4 * 9
    assert len(found.first) == 36 * 10


@pytest.mark.parametrize("kind", ["lattice", "gaps", "scattered"])
def test_adaptive_density_uses_each_parameter_values_own_sets(kind):
    coords, times = lattice(3, np.arange(40)) if kind == "lattice" else layout(kind, 0)
    plan = adaptive_plan(coords, times, kernel=Gneiting(), neighbors=6)
    assert (plan.repeats, plan.table is None) == (kind == "lattice", kind == "scattered")
    order = order_points(Points(coords, times))
    points, y = Points(coords, times).take(order), np.random.default_rng(0).normal(size=len(times))
    density = eqx.filter_jit(lambda kernel: Vecchia(kernel, plan, nugget=0.1).log_prob(y))
    chosen = []
    for values in [(1.3, 4.1, 0.13, 0.7), (1.3, 0.3, 9.0, 0.9)]:

        def function(h, u, values=values):
            return gneiting(h, u, *values)

        sets = [most_correlated(function, points, row, 6) for row in range(len(y))]
        matrix = covariance(function, *points) + 0.1 * np.eye(len(y))
        exact = product_of_conditionals(matrix, sets, y[order])
        assert density(Gneiting(*map(jnp.array, values))) == pytest.approx(exact, rel=1e-10)
        chosen.append(set(sets[-1]))
    assert chosen[0] != chosen[1]


class Seasonal(Kernel):
    variance: Parameter = None

    def evaluate(self, distance, lag):
        return self.variance * jnp.exp(-distance) * (1 + jnp.cos(lag)) / 2


def test_kernels_that_rise_are_refused():
    assert rises_with_lag(KERNELS["network"][0])
    assert not rises_with_lag(KERNELS["separable"][0] + Cauchy())
    with pytest.raises(ValueError, match=r"Seasonal.*neighbor_sets='auto'"):
        rises_with_lag(Gneiting() + Seasonal())


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_simple_sets_follow_equation_4_1(missing):
    rng = np.random.default_rng(0)
    day, site = np.divmod(rng.permutation(96)[: round(96 * (1 - missing))], 12)
    coords, times = rng.random((12, 2))[site], day**2.0
    order, sets = choose_sets(Points(coords, times), 9, simple=True)
    for place, (row, members) in enumerate(zip(order, sets, strict=True)):
        expected = []
        for lag in range(3):
            pool = order[:place][day[order[:place]] == day[row] - lag]
            expected += list(pool[np.argsort(cdist(coords[[row]], coords[pool])[0])[:3]])
        assert sorted(members[members >= 0]) == sorted(expected)
