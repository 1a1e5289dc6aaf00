"""Intrinsic fields, Voronoi graphs and the solvers over them, against dense algebra."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_moments, finite_differences, laplacian, path_graph
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Voronoi

from stgp.distributions import IntrinsicCAR, KroneckerInteraction, RandomWalk
from stgp.inference import sample_posterior
from stgp.solvers import car_structure, random_walk_structure
from stgp.solvers.gmrf import local, walks
from stgp.solvers.gmrf.structure import adjacency_matrix
from stgp.solvers.gmrf.voronoi import voronoi_edges
from stgp.solvers.network.tridiagonal import inverse_root

# A weighted triangle with a tail, a pair, and an isolated node.
GRAPH = adjacency_matrix(np.array([[0, 2], [2, 3], [0, 3], [0, 3], [3, 6], [1, 5]]), 7).toarray()
FIELDS = {
    "car": (lambda v: IntrinsicCAR(car_structure(sparse.csr_array(GRAPH)), v), laplacian(GRAPH), 4),
    "walk": (lambda v: RandomWalk(5, v), laplacian(path_graph(5)), 4),
    "both": (
        lambda v: KroneckerInteraction(random_walk_structure(3), car_structure(GRAPH), v),
        np.kron(laplacian(path_graph(3)), laplacian(GRAPH)),
        8,
    ),
}


def edges_of(points):
    return voronoi_edges(np.array(points, float), np.array([0, len(points)]))


def structure_of(points):
    return laplacian(adjacency_matrix(edges_of(points), len(points)).toarray())


@pytest.mark.parametrize("name", FIELDS)
def test_densities_and_draws_match_the_pseudo_inverse(name):
    build, structure, rank = FIELDS[name]
    covariance = 0.7 * np.linalg.pinv(structure, hermitian=True, rtol=1e-10)
    dense = stats.multivariate_normal(cov=covariance, allow_singular=True)
    draws = jax.jit(lambda field: field.sample(jax.random.key(0), (20_000,)))(build(0.7))
    flat = np.reshape(draws, (len(draws), -1))
    assert np.linalg.matrix_rank(flat, 1e-9) == np.linalg.matrix_rank(structure) == rank
    np.testing.assert_allclose(flat @ structure @ covariance / 0.7, flat, atol=1e-12)
    assert_moments(flat, 0, covariance)

    density = jax.jit(lambda variance: build(variance[0]).log_prob(draws[:3]).sum())
    at = np.array([0.7])
    assert density(at) == pytest.approx(dense.logpdf(flat[:3]).sum(), rel=1e-10)
    np.testing.assert_allclose(jax.grad(density)(at), finite_differences(density, at), rtol=1e-6)
    assert jax.jit(lambda a: build(0.7).support(a))(draws[:2].at[1].add(0.1)).tolist() == [1, 0]


@pytest.mark.slow
def test_nuts_moves_inside_the_constraints():
    y = np.arange(7.0)

    def program(structure, y):
        field = numpyro.sample("field", IntrinsicCAR(structure, 2.0))
        numpyro.sample("y", dist.Normal(field), obs=y)

    samples = sample_posterior(program, car_structure(GRAPH), y, sampler="nuts", progress=False)
    draws, prior = samples.draws["field"].reshape(-1, 7), 2 * np.linalg.pinv(laplacian(GRAPH))
    np.testing.assert_allclose(draws[:, 1] + draws[:, 5], 0, atol=1e-12)
    np.testing.assert_allclose(
        draws.mean(0), prior @ np.linalg.solve(prior + np.eye(7), y), atol=0.1
    )


def test_bad_graphs_are_refused():
    with pytest.raises(ValueError, match=r"symmetric.*rows \[0, 1\]"):
        car_structure([[0, 1], [0, 0]])
    with pytest.raises(ValueError, match="1 to 5,000 rows"):
        car_structure(sparse.eye_array(100_000))
    with pytest.raises(TypeError, match="car_structure"):
        IntrinsicCAR(GRAPH)


def test_voronoi_neighbours_match_scipys_inside_the_hull():
    points = np.random.default_rng(0).random((200, 2))
    inner = (np.abs(points - 0.5) < 0.3).all(axis=1)
    found, expected = (
        {tuple(sorted(pair)) for pair in pairs if inner[pair].all()}
        for pairs in (edges_of(points), Voronoi(points).ridge_points)
    )
    assert found <= expected
    assert len(found) > 0.95 * len(expected)  # The rest all but meet at a corner.


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0.02, 50), st.floats(0, 3))
def test_a_rounded_grid_has_rook_neighbours(rows, columns, aspect, angle):
    cells = np.indices((rows, columns)).reshape(2, -1).T
    places = cells @ [1, aspect * 1j] * np.exp(1j * angle) + 4e5
    edges = edges_of(np.column_stack([places.real, places.imag]).round(6))
    assert len(edges) == rows * (columns - 1) + columns * (rows - 1)
    assert (np.abs(cells[edges[:, 0]] - cells[edges[:, 1]]).sum(axis=1) == 1).all()


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, unique=True), st.integers(1, 15))
def test_every_graph_is_connected(cells, closeness):
    points = np.array(cells)[:, :2] + np.array(cells)[:, 2:] * 10.0**-closeness
    assert connected_components(adjacency_matrix(edges_of(points), len(points)))[0] == 1


@pytest.fixture(scope="module")
def groups():
    """One point, two, a line, one place thrice, a grid with duplicates, and scattered points."""
    rng, grid = np.random.default_rng(1), np.indices((3, 2)).reshape(2, -1).T
    parts = [[[0, 0]], [[0, 0], [1, 1]], np.outer([0, 1, 3, 7], [1, 2]), np.ones((3, 2))]
    parts += [np.vstack([grid, grid[[0, 0, 4]]]), rng.random((6, 2))]
    order = rng.permutation(sum(map(len, parts)))
    group, coords = np.repeat(np.arange(6), list(map(len, parts)))[order], np.vstack(parts)[order]
    covariance = np.zeros((len(group),) * 2)
    for own in (np.flatnonzero(group == label) for label in range(6)):
        places, node = np.unique(coords[own], axis=0, return_inverse=True)
        centre = np.eye(len(own)) - 1 / len(own)
        block = np.linalg.pinv(structure_of(places), hermitian=True, rtol=1e-10)[np.ix_(node, node)]
        covariance[np.ix_(own, own)] = centre @ block @ centre
    return group, coords, covariance, rng.normal(size=len(group))


def test_contrasts_give_the_dense_likelihood(groups):
    group, coords, covariance, y = groups
    variance, noise = np.linspace(0.5, 2, 6), np.linspace(0.3, 0.1, 6)
    contrasts, counts = local.rotate(local.Nodes(group, coords), y[:, None]), np.bincount(group)
    deviance = contrasts.deviance(contrasts.values[0] ** 2, variance, noise).sum()
    deviance += np.sum(np.bincount(group, y) ** 2 / counts / noise + np.log(noise))
    dense = stats.multivariate_normal(cov=covariance * variance[group] + np.diag(noise[group]))
    assert deviance + len(y) * np.log(2 * np.pi) == pytest.approx(-2 * dense.logpdf(y), rel=1e-10)


def test_fields_at_the_readings_match_dense_conditioning(groups):
    group, coords, covariance, y = groups
    nodes, ones = local.Nodes(group, coords), np.ones((6, 20_000))
    residuals, variances = nodes.means(y[:, None]) * ones[0], local.Variances(2 * ones, 0.3 * ones)
    draws = local.draw_nodes(np.random.default_rng(0), nodes, residuals, variances)[nodes.node].T
    gain = 2 * covariance @ np.linalg.inv(2 * covariance + 0.3 * np.eye(len(y)))
    assert_moments(draws, gain @ y, 0.3 * gain)
    np.testing.assert_allclose(draws @ (group[:, None] == np.arange(6)), 0, atol=1e-12)


def test_fields_at_new_points_match_dense_conditioning():
    rng = np.random.default_rng(2)
    nodes = local.Nodes(np.repeat([0, 1, 2], [8, 4, 1]), rng.random((13, 2)))
    known, values = np.isin(np.arange(13), [1, 2, 6]), rng.normal(size=13)
    fields = np.tile(values[:, None], 20_000)
    local.extend(rng, nodes, fields, known, np.full((3, 20_000), 0.5))
    first, new = structure_of(nodes.places[:8]), ~known[:8]
    spread = np.linalg.inv(first[new][:, new])
    assert_moments(fields[:8][new].T, -spread @ first[new][:, ~new] @ values[known], spread / 2)
    assert_moments(fields[8:12].T, 0, np.linalg.pinv(structure_of(nodes.places[8:12]), 1e-10) / 2)
    assert (values[known] == fields[known].T).all()
    assert not fields[12].any()


@pytest.mark.parametrize(
    ("regions", "observed"), [(4, [0, 1, 4, 6]), (3, [0, 1, 2]), (4, [0]), (1, [0, 2, 3])]
)
def test_joint_draws_of_the_effects_match_dense_conditioning(regions, observed):
    rng, intervals, variances = np.random.default_rng(3), observed[-1] + 1, (0.8, 0.5, 1.3)
    space, time = (np.linalg.pinv(laplacian(path_graph(n)), 1e-10) for n in (regions, intervals))

    def prior_of(variances):
        parts = (np.ones_like(time), space), (time, np.ones_like(space)), (time, space)
        return sum(v * np.kron(*part) for v, part in zip(variances, parts, strict=True))

    plan = walks.plan_walks(car_structure(path_graph(regions)), np.array(observed))
    precision = 10 ** rng.uniform(-1, 4, (len(observed), regions))
    precision[:, 1:2] = 0  # A region that is never seen.
    columns, further = rng.normal(size=(3, *precision.shape)), rng.normal(size=(2, 3))

    def draw(key):
        keys, given = jax.random.split(key), walks.Variances(*variances)
        sums, slopes = walks.draw_sums(
            keys[0], plan, given, precision, columns, further.T @ further
        )
        return sums, walks.fill(keys[1], plan, given, sums).ravel(), slopes

    sums, *parts = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 10_000))
    seen = np.eye(intervals * regions).reshape(intervals, regions, -1)[observed]
    views = np.block(
        [
            [seen[precision > 0], columns[1:, precision > 0].T],
            [np.zeros((2, intervals * regions)), further[:, 1:]],
        ]
    )
    prior = sparse.block_diag([prior_of(variances), np.eye(2)]).toarray()
    noise = np.diag(np.append(1 / precision[precision > 0], [1, 1]))
    gain = prior @ views.T @ np.linalg.inv(views @ prior @ views.T + noise)
    y = np.append(columns[0, precision > 0], further[:, 0])
    assert_moments(np.hstack(parts), gain @ y, prior - gain @ views @ prior)
    np.testing.assert_allclose(np.sum(parts[0], axis=1), 0, atol=1e-8)

    def gap(variances):
        rows = seen.reshape(-1, intervals * regions)
        dense = stats.multivariate_normal(
            cov=rows @ prior_of(variances) @ rows.T, allow_singular=True
        )
        own = jax.jit(lambda v: plan.log_density(plan.statistics(sums[0]), walks.Variances(*v)))
        return float(own(variances)) - dense.logpdf(sums[0].ravel())

    assert gap(variances) == pytest.approx(gap((0.1, 2.0, 0.4)), abs=1e-7)


def test_inverse_by_halves():
    matrix = np.cov(np.random.default_rng(0).normal(size=(67, 200)))
    root = jax.jit(inverse_root)(matrix)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-12)
