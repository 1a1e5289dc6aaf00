import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import KERNELS, covariance, network
from scipy.spatial.distance import cdist

from stgp.solvers import vecchia_plan
from stgp.solvers.vecchia.ordering import maxmin_order


@given(st.integers(1, 80), st.integers(0, 999), st.booleans())
def test_each_site_is_the_farthest_from_those_before_it(size, seed, gridded):
    sites = np.random.default_rng(seed).random((size, 2))
    sites = np.unique(np.round(sites * 6), axis=0) if gridded else sites
    order, distance = maxmin_order(sites), cdist(sites, sites)
    assert sorted(order) == list(range(len(sites)))
    for k in range(1, len(order)):
        gaps = distance[order[k:]][:, order[:k]].min(axis=1)
        assert gaps[0] == pytest.approx(gaps.max())


@given(st.integers(1, 300), st.integers(1, 12), st.integers(0, 999), st.booleans())
def test_spatial_sets_are_the_nearest_earlier_points(size, count, seed, duplicates):
    coords = np.random.default_rng(seed).random((size, 2))
    coords = np.round(coords * 4) if duplicates else coords
    plan, distance = vecchia_plan(coords, neighbors=count), cdist(coords, coords)
    order, neighbors = plan.order, plan.neighbors
    for k, row in enumerate(order):
        members = neighbors[row][neighbors[row] >= 0]
        assert set(members) <= set(order[:k])
        assert len(set(members)) == len(members)
        nearest = np.sort(distance[row, order[:k]])[:count]
        np.testing.assert_allclose(np.sort(distance[row, members]), nearest)


def moving_sensors():
    rng = np.random.default_rng(0)
    paths = np.cumsum(rng.normal(0, 0.03, (4, 200, 2)), axis=1) + rng.random((4, 1, 2))
    return paths.reshape(-1, 2), np.sort(rng.uniform(0, 30, (4, 200))).ravel()


def late_station():
    coords, times = network(10, 80, missing=0.4)
    return np.vstack([coords, np.full((60, 2), 3.0)]), np.append(times, np.arange(40.0, 100))


@pytest.mark.parametrize("points", [network(25, 30), moving_sensors(), late_station()])
def test_guided_sets_are_the_most_correlated_earlier_points(points):
    kernel, formula = KERNELS["gneiting (6.1)"]
    plan = vecchia_plan(*points, neighbors=10, guide=kernel)
    matrix, order, neighbors = covariance(formula, *points), plan.order, plan.neighbors
    assert np.all(np.diff(points[1][order]) >= 0)
    hits = []
    for k, row in list(enumerate(order))[10:]:
        assert set(neighbors[row]) <= set(order[:k])
        tenth = np.sort(matrix[row, order[:k]])[-10]
        hits.append(np.mean(matrix[row, neighbors[row]] >= tenth - 1e-12))
    assert np.mean(hits) > 0.97


@pytest.mark.parametrize("step", [1.0, 1 / 24])
def test_a_regular_calendar_repeats_its_patterns(step):
    coords, times = network(10, 400, missing=0)
    plan = vecchia_plan(coords, times * step, neighbors=10)
    assert len(np.unique(plan.pattern)) < 150
    assert len(plan.table[1]) < 1000


def test_row_order_does_not_change_the_sets():
    coords, times = np.split(np.unique(np.column_stack(network(9, 12)), axis=0), [2], axis=1)
    shuffle = np.random.default_rng(0).permutation(len(times))
    plain = vecchia_plan(coords, times[:, 0], neighbors=5).neighbors
    shuffled = vecchia_plan(coords[shuffle], times[shuffle, 0], neighbors=5).neighbors
    np.testing.assert_array_equal(np.where(shuffled < 0, -1, shuffle[shuffled]), plain[shuffle])


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"not finite in rows \[1\]"):
        vecchia_plan([[0, 0], [np.nan, 1]])
    with pytest.raises(ValueError, match="neighbors must be"):
        vecchia_plan([[0, 0], [1, 1]], neighbors=0)
    with pytest.raises(ValueError, match=r"times must have shape \(2,\)"):
        vecchia_plan([[0, 0], [1, 1]], [1.0])
