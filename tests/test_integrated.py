"""The latent form on adaptive sets with its field integrated out: its density, and its sampler."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from fixtures.make_adaptive_run import FOLDER, OPTIONS, model, table
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    KERNELS,
    covariance,
    frame,
    gneiting,
    implied_covariance,
    most_correlated,
    network,
)
from scipy import special, stats

import stgp
from stgp.inference import sample_gibbs
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.surrogate_block import SurrogateBlock
from stgp.kernels import Gneiting
from stgp.results import storage
from stgp.results.arviz import arrays_of
from stgp.solvers import vecchia_plan
from stgp.solvers.points import Points
from stgp.solvers.vecchia.effects import StationIntercepts
from stgp.solvers.vecchia.exact import marginal_density
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.ordering import order_points
from stgp.solvers.vecchia.weights import whitener


def assert_dense_density(stations, days, neighbors, has_levels, nugget, seed):
    """Some points have several readings, and some have none."""
    rng, (kernel, function) = np.random.default_rng(seed), KERNELS["gneiting (6.1)"]
    coords, times = network(stations, days, seed=seed)
    plan = vecchia_plan(coords, times, neighbors=neighbors)
    cell = rng.integers(0, len(times), len(times))
    station = np.unique(coords, axis=0, return_inverse=True)[1][cell]
    design, root = rng.normal(size=(len(cell), 2)), np.tril(rng.normal(size=(stations, stations)))
    noise, y = nugget * rng.uniform(0.5, 2, len(cell)), rng.normal(size=len(cell))
    effects = Effects(design, StationIntercepts(station, root) if has_levels else None)
    found = jax.jit(marginal_density)(whitener(kernel, 0.01, plan), cell, noise, effects, y)

    field = covariance(function, coords, times) + 0.01 * np.eye(len(times))
    matrix = implied_covariance(field, plan.neighbors)[np.ix_(cell, cell)] + np.diag(noise)
    matrix += design @ design.T + has_levels * root[station] @ root[station].T
    assert found == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(y), rel=1e-7)


@pytest.mark.parametrize(("has_levels", "nugget"), [(True, 1e-5), (False, 3.0)])
def test_the_density_is_the_dense_one(either_path, has_levels, nugget):
    jax.clear_caches()
    assert_dense_density(23, 20, 9, has_levels, nugget, 0)


@pytest.mark.slow
@settings(max_examples=12, deadline=None)
@given(st.integers(2, 40), st.integers(2, 9), st.integers(1, 12), st.booleans(), st.integers(0, 9))
def test_the_density_is_the_dense_one_at_any_size(stations, days, neighbors, has_levels, seed):
    assert_dense_density(stations, days, neighbors, has_levels, 0.2, seed)


EDGES, HEIGHTS = np.array([-2.0, -1.9, 0.3, 2.5, 2.55]), np.array([9.0, -9.0, 1.0, 10.0, -11.0])


def survey(position, _):
    return -position @ position / 50, position[0] > EDGES


def with_jumps(position, _):
    """The ripple is a part that no surrogate can learn."""
    smooth = jnp.sin(40 * position[1]) - position[0] ** 2 / 2 - (position[1] - position[0]) ** 2
    return smooth + (position[0] > EDGES) @ HEIGHTS


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_chains_move_between_thin_peaks_in_the_right_shares():
    block = SurrogateBlock(with_jumps, survey, len(EDGES), Laplace(np.zeros(2), np.eye(2)))
    keep = stgp.inference.ConjugateBlock(lambda key, state, data: {"x": state["_position"]})
    start = {"_position": np.zeros(2), "_weight": -np.inf, "x": np.zeros(2)}
    x = sample_gibbs([block, keep], start, None, draws=800, progress=False).draws["x"]

    grid = np.arange(-6, 6, 0.005) + 0.0025
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1).reshape(-1, 2)
    logs = jax.jit(jax.vmap(lambda at: with_jumps(at, None) + survey(at, None)[0]))(points)
    mass = special.softmax(np.asarray(logs))
    shares = np.bincount(np.digitize(points[:, 0], EDGES), mass)
    assert min(shares[1], shares[4]) > 0.25
    for chain in x:
        found = np.bincount(np.digitize(chain[:, 0], EDGES), minlength=6) / len(chain)
        np.testing.assert_allclose(found, shares, atol=0.09)
    ripple = mass @ np.sin(40 * points[:, 1])
    assert np.sin(40 * x[..., 1]).mean() == pytest.approx(ripple, abs=0.05)


@pytest.mark.slow
def test_a_long_record_with_gaps_matches_quadrature():
    rng, sites = np.random.default_rng(0), np.array([[0, 0], [0.3, 0.1], [0.1, 0.7], [0.9, 0.5]])
    coords, times = np.tile(sites, (32, 1)), np.repeat(np.arange(32.0), 4)
    seen = np.flatnonzero((rng.random(128) > 0.25) | (times == 0) | (coords[:, 0] == 0))
    truth = covariance(lambda h, u: gneiting(h, u, 1.0, 2.0, 0.7, 0.9), coords, times)
    y = rng.multivariate_normal(np.ones(128), truth + 0.1 * np.eye(128))[seen]
    priors = {"Intercept": dist.Normal(0, 2), "nugget": 0.1, "time_decay": dist.LogNormal(0, 1.5)}
    form = {"kernel": Gneiting(1.0, 2.0, interaction=0.9), "priors": priors, "neighbors": 2}
    form |= {"coords": ("x", "y"), "time": "t", "latent": True, "neighbor_sets": "adaptive"}
    readings = frame(coords[seen], times[seen]).assign(v=y)
    fit = stgp.DNNGP("v ~ 1", **form).fit(readings, target_ess=2500, progress=False)
    assert "_factors" not in fit._trained.form.problem("auto", Progress(False)).target.start

    order = order_points(Points(coords, times))
    points, at = Points(coords, times).take(order), np.argsort(order)[seen]
    grid, log_mass, means = np.exp(stats.norm(0, 1.5).ppf((np.arange(300) + 0.5) / 300)), [], []
    for decay in grid:

        def function(h, u, decay=decay):
            return gneiting(h, u, 1.0, 2.0, decay, 0.9)

        sets = [most_correlated(function, points, row, 2) for row in range(128)]
        field = implied_covariance(covariance(function, *points), sets)
        matrix = field[np.ix_(at, at)] + 4 + 0.1 * np.eye(len(at))
        log_mass.append(stats.multivariate_normal(cov=matrix).logpdf(y))
        means.append(field[np.argsort(order)][:, at] @ np.linalg.solve(matrix, y))
    mass, draws = special.softmax(log_mass), fit.idata["posterior"]["time_decay"].to_numpy()
    found = (draws.reshape(-1, 1) <= grid).mean(axis=0)
    assert np.abs(found - np.cumsum(mass) + mass / 2).max() < 0.05
    field = fit._tree["thinned"]["field"].to_numpy().reshape(-1, 128)
    assert (abs(field.mean(0) - mass @ means) < 5 * stats.sem(field)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_runs_from_before_this_sampler_go_on_with_their_own(tmp_path):
    path = shutil.copy(FOLDER / "adaptive_killed.nc", tmp_path)
    finished = stgp.load(FOLDER / "adaptive_finished.nc")
    pairs = [
        (
            arrays_of(storage.read(path)[0], "posterior"),
            model().fit(table(), **OPTIONS, checkpoint=path),
        ),
        (arrays_of(finished._tree, "posterior"), finished.extend(draws=20, progress=False)),
    ]
    for before, fit in pairs:
        old, new = before["variance"], arrays_of(fit._tree, "posterior")["variance"]
        np.testing.assert_array_equal(new[:, : old.shape[1]], old)
        assert np.ptp(new[:, old.shape[1] :], axis=1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_a_saved_fit_is_extended_to_the_draws_of_an_unbroken_run(tmp_path):
    whole = model().fit(table(), **OPTIONS)
    model().fit(table(), **OPTIONS | {"draws": 25}).save(tmp_path / "fit.nc")
    extended = stgp.load(tmp_path / "fit.nc").extend(draws=OPTIONS["draws"] - 25, progress=False)
    np.testing.assert_equal(*(arrays_of(fit._tree, "posterior") for fit in (whole, extended)))
    assert np.isfinite(extended.predict(table()[:5], draws=5, progress=False).draws).all()
