"""Draws that share a kernel, against a posterior in which each has its own."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from scipy import special, stats
from scipy.spatial.distance import cdist

import stgp
from stgp.engine.fields import sharing, small
from stgp.engine.runs import in_strata
from stgp.inference.progress import Progress
from stgp.workflow import streaming

DRAWS, NUGGET = 6000, 0.1


@given(st.integers(1, 40), st.integers(1, 12))
def test_runs_give_each_draw_once_and_the_centre_first(count, length):
    draws = {"coefficients": np.arange(count)[:, None] + 1.0, "range": np.arange(count) + 1.0}
    runs = sharing.Runs(draws, length, sharing.center_of(draws))
    stacked = runs.stack(np.arange(len(runs)), jax.random.key(0))
    numbers, found = map(np.concatenate, zip(*runs.numbered(stacked.columns["range"]), strict=True))
    assert (numbers[0], found[0]) == (-1, (count + 1) / 2)
    assert sorted(numbers[1:]) == list(range(count))
    np.testing.assert_array_equal(found[1:], draws["range"][numbers[1:]])
    assert stacked.parameters["range"][0] == (count + 1) // 2
    assert np.flatnonzero(stacked.spread == 0).tolist() == [0]


def test_strata_follow_the_parameter_that_spreads_a_coefficient():
    rng = np.random.default_rng(0)
    scale = rng.permutation(100) + 1.0
    coefficients = rng.normal(size=(100, 3)) * scale[:, None] ** [0, 2, 0]
    draws = {"coefficients": coefficients, "other": rng.random((100, 4)), "scale": scale}
    strata = np.split(scale[in_strata(draws, 20, 40)], [20, 60])
    assert [(own.min(), own.max()) for own in strata] == [(41, 60), (1, 40), (61, 100)]


def exact_posterior(known, y, new, rng):
    """Return draws from a grid of kernels, and the mean and sd of the new places' average."""
    grid = np.array(list(itertools.product(np.geomspace(0.1, 40, 30), np.geomspace(0.03, 10, 30))))
    distances, n, rows = cdist(*[np.vstack([known, new])] * 2), len(known), []
    for variance, decay in grid:
        joint = variance * np.exp(-decay * distances)
        readings, cross = joint[:n, :n] + NUGGET * np.eye(n), joint[:n, n:].mean(axis=1)
        weights, ones = np.linalg.solve(readings, np.column_stack([cross, np.ones(n)])).T
        spread, left = (
            1 / (ones.sum() + 1 / 25),
            1 - weights.sum(),
        )  # The intercept's prior sd is 5.
        error = joint[n:, n:].mean() - weights @ cross + left**2 * spread
        density = stats.multivariate_normal(cov=readings + 25).logpdf(y)
        intercept = spread * ones @ y
        rows.append([density, intercept, spread, weights @ y + left * intercept, error])
    density, intercept, spread, means, errors = np.transpose(rows)
    prior = stats.norm(0, 1.5).logpdf(np.log(grid)).sum(axis=1)
    chosen = rng.choice(len(grid), (1, DRAWS), p=special.softmax(density + prior))
    draws = {
        "coefficients": rng.normal(intercept[chosen], spread[chosen] ** 0.5)[..., None],
        "variance": grid[chosen, 0],
        "space_decay": grid[chosen, 1],
    }
    return draws, means[chosen].mean(), np.sqrt(errors[chosen].mean() + means[chosen].var())


@pytest.mark.parametrize(("dense", "parts"), [(True, 1), slow(False, 1), slow(False, 16)])
def test_an_area_that_reaches_beyond_the_readings_has_its_exact_spread(dense, parts, monkeypatch):
    rng = np.random.default_rng(0)
    known, new = rng.random((80, 2)), 1.5 * rng.random((60, 2))
    y = np.linalg.cholesky(np.exp(-cdist(known, known)) + NUGGET * np.eye(80)) @ rng.normal(size=80)
    posterior, mean, sd = exact_posterior(known, y, new, rng)
    monkeypatch.setattr(small, "_OWN_MEANS", 0)
    monkeypatch.setattr(small, "_OWN_KERNELS", 0)
    monkeypatch.setattr(small, "MAX_POINTS", 1200 * dense)
    monkeypatch.setattr(sharing, "_KERNELS", (16, 16))
    monkeypatch.setattr(streaming, "_BATCH_CELLS", DRAWS * len(new) // parts)

    model = stgp.DNNGP("v ~ 1", coords=("x", "y"), priors={"nugget": NUGGET})
    table, new = (pd.DataFrame(places, columns=["x", "y"]) for places in (known, new))
    trained = model.fit(table.assign(v=y), sampler="mode", draws=4, progress=False)._trained
    options = {"kind": "latent", "key": jax.random.key(0), "progress": Progress(False)}
    stream, drawn = trained.stream(new, posterior, np.arange(DRAWS), **options), np.zeros(DRAWS)
    for numbers, _, values in stream.batches(np.zeros(len(new), int)):
        drawn[numbers] += values.mean(axis=1)
    assert drawn.std() == pytest.approx(sd, rel=0.05)
    assert drawn.mean() == pytest.approx(mean, abs=0.1 * sd)
