"""Long series at new sites, against dense kriging."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stgp
from stgp.kernels import Exponential, Gneiting, Matern, StationEffect, TemporalExponential
from stgp.models.trained import Trained
from stgp.solvers import covariance_matrix
from stgp.solvers.points import Points
from stgp.solvers.series import plan_series
from stgp.solvers.spectral import Interpolation


def calendar(places, days):
    return pd.DataFrame(places, columns=["x", "y"]).merge(pd.Series(days, name="t"), how="cross")


def points(table):
    return Points(table[["x", "y"]].to_numpy(), table["t"].to_numpy(float))


def kriging(kernel, nugget, known, new):
    """Return the weights (new, known), the errors' covariance, and a root of the readings'."""
    joint, n = np.asarray(covariance_matrix(kernel, *points(pd.concat([known, new])))), len(known)
    readings = joint[:n, :n] + nugget * np.eye(n)
    weights = np.linalg.solve(readings, joint[:n, n:]).T
    return weights, joint[n:, n:] - weights @ joint[:n, n:], np.linalg.cholesky(readings)


@given(st.integers(0, 1000))
def test_interpolation_is_accurate_and_keeps_a_jump_at_zero(seed):
    distance = np.append(np.exp(np.random.default_rng(seed).uniform(-6, 3, 50)), 0)
    table = Interpolation(distance, distance[:-1].min(), distance.max())
    found = table(np.exp(-table.nodes) + (table.nodes == 0))
    np.testing.assert_allclose(found, np.exp(-distance) + (distance == 0), atol=2e-7)


@pytest.mark.parametrize(
    "kernel",
    [Gneiting(1.0, 1.2, 1.0, 0.15), Matern(1.0, 3.0, 1.5) * TemporalExponential(1.0, 0.5)],
    ids=["long memory", "separable"],
)
def test_days_areas_and_windows_match_dense_kriging(kernel):
    rng = np.random.default_rng(0)
    known = calendar(rng.random((12, 2)), 0.5 * np.delete(np.arange(70), [20, 21]))
    known = known.sample(frac=0.85, random_state=0)
    known = pd.concat([known, known[:9]])  # Second monitors.
    new = calendar(0.3 + 0.3 * rng.random((4, 2)), 0.5 * np.arange(10, 74))  # Beyond the end too.
    weights, covariance, root = kriging(kernel, 0.07, known, new)
    y = root @ rng.normal(size=len(known))
    series = plan_series(points(known), points(new), exact=False)
    draws = series.draw(rng, kernel, 0.07, np.tile(y[series.used], (3000, 1)))
    by_site, by_day = (pd.get_dummies(new[name]).to_numpy(float) for name in ("x", "t"))
    for sums in (np.eye(len(new)), by_site, by_day, np.ones((len(new), 1))):
        sd = np.sqrt(np.diag(sums.T @ covariance @ sums))
        assert np.sqrt(np.mean(((draws.mean(axis=0) - weights @ y) @ sums / sd) ** 2)) < 0.3
        np.testing.assert_allclose((draws @ sums).std(axis=0), sd, rtol=0.09)


def test_other_layouts_are_left_to_conditioning_sets():
    rng = np.random.default_rng(0)
    known, new = (calendar(rng.random((n, 2)), np.arange(30)) for n in (8, 2))
    assert plan_series(points(known), points(new), exact=False) is not None
    for other in (known, new[new["t"] < 5], new.assign(t=new["t"] + rng.random(60))):
        assert plan_series(points(known), points(other), exact=False) is None


def test_clock_changes_and_growing_networks_keep_the_method():
    rng = np.random.default_rng(0)
    known, new = (calendar(rng.random((n, 2)), np.arange(60.0)) for n in (8, 2))
    summer = [points(table.assign(t=table["t"] - (table["t"] > 40) / 24)) for table in (known, new)]
    assert plan_series(*summer, exact=False) is not None
    grown = pd.concat([known, calendar(rng.random((200, 2)), np.arange(45.0, 60))])
    assert plan_series(points(grown), points(new), exact=False) is not None


def test_a_cohorts_chunks_share_their_lasting_errors(monkeypatch):
    rng = np.random.default_rng(0)
    kernel = (
        Gneiting(1.0, 2.0, 1.0, 0.9) + Exponential(0.5, 3.0, name="static") + StationEffect(0.01)
    )
    known = calendar(rng.random((6, 2)), np.arange(60))
    people = pd.DataFrame({"person": [1, 2], "x": [1.1, 1.12], "y": 0.5, "start": [0, 40]})
    new = pd.concat([calendar([[p.x, p.y]], p.start + np.arange(20)) for p in people.itertuples()])
    weights, covariance, root = kriging(kernel, 0.1, known, new)
    known["v"] = root @ rng.normal(size=len(known))
    priors = {"Intercept": 0, "nugget": 0.1}
    model = stgp.DNNGP("v ~ 1", coords=("x", "y"), time="t", kernel=kernel, priors=priors)
    monkeypatch.setattr(Trained, "chunk_rows", 20)
    fit, means = model.fit(known, progress=False), np.repeat(np.eye(2), 20, axis=0) / 20
    draws = fit.cohort(people.assign(end=people["start"] + 19), draws=1500, progress=False).draws
    expected = means.T @ covariance @ means
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.13 * expected[0, 0])
    error = draws.mean("draw") - means.T @ weights @ known["v"]
    assert (abs(error) < 0.25 * np.diag(expected) ** 0.5).all()
