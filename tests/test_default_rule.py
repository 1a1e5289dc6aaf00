"""What a network's readings add to the default: a local field, and noise by station."""

import numpy as np
import pytest
from fixtures.networks import uneven_network
from hypothesis import given
from hypothesis import strategies as st
from reference import covariance, finite_differences, gneiting, network
from scipy.stats import multivariate_normal

import stgp
from stgp.engine.gaussian import posterior_of
from stgp.engine.readings import Readings
from stgp.inference.mode import value_and_gradient
from stgp.solvers.points import Points
from stgp.solvers.vecchia.layered import layered_neighbors
from stgp.workflow.model import train

PLACES = {"coords": ("lon", "lat"), "time": "date", "transform": "sqrt"}
LOCAL = {"local_variance", "drift_variance", "local_time_decay"}


def form_of(table, **settings):
    return train(stgp.DNNGP("pm10 ~ 1", **PLACES | settings), table).form


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("local", "distance"), [(0.0, 1.0), (0.2, 1.0), (0.4, 25.0)])
@pytest.mark.parametrize("noisy", [1.0, 20.0])
def test_the_rule_finds_what_is_there(local, distance, noisy, seed):
    form = form_of(uneven_network(30, 200, local=local, distance=distance, noisy=noisy, seed=seed))
    assert (set(form.parameters) >= LOCAL) == (local > 0)
    assert ("Default: a local field, as" in form.describe()) == (local > 0)
    assert ("layered" in form.describe()) == (local > 0)
    if distance == 1 or noisy > 1:  # Neighbours that share a local field look quiet.
        assert ("noise by station" in form.describe()) == (noisy > 1)


def test_stations_get_their_own_noise_and_other_places_the_mean():
    table = uneven_network(30, 400, local=0.0)
    form = form_of(table)
    ratios, truth = form.table.derived["_network"], table["nugget"] / table["nugget"].mean()
    assert np.abs(np.log(ratios / truth)).mean() < 0.25
    new = table[:6].assign(lon=table["lon"][:6] + np.array([0, 0, 0, 0.3, 0.3, 0.3]))
    found = form.new_rows(new, "response").table.derived["_network"]
    np.testing.assert_array_equal(found, [*ratios[:3], 1, 1, 1])
    hidden = (table["station"] == 0).to_numpy()
    choices = {k: v for k, v in form.choices.items() if k != "sites"}
    rest = type(form)(form.encoder.subset(~hidden), form.settings, choices)
    assert ratios[hidden][0] > 2
    assert rest.new_rows(table[hidden], "response").table.derived["_network"][0] == 1


@pytest.mark.parametrize(
    "settings",
    [{"kernel": stgp.kernels.Gneiting()}, {"latent": True}, {"neighbor_sets": "adaptive"}],
)
def test_other_forms_keep_their_kernel(settings):
    form = form_of(uneven_network(), **settings)
    assert not LOCAL & set(form.parameters)
    assert not form.table.derived


def test_a_noise_formula_takes_the_place_of_the_stations_own():
    form = form_of(uneven_network(), noise="~ altitude")
    assert set(form.parameters) >= LOCAL
    assert "_network" not in form.table.derived


def test_a_run_of_an_earlier_release_goes_on_without_them():
    model, table = stgp.DNNGP("pm10 ~ 1", **PLACES), uneven_network()
    begun = {"solver": "vecchia", "corrected": True, "integrated": True, "examined": None}
    form = model._train(model._encode(table, None), begun).form
    assert not LOCAL & set(form.parameters)
    assert not form.table.derived
    assert form.describe().startswith("Solver: Vecchia with 25 neighbours")


def test_few_readings_decide_nothing_but_a_prior_asks_for_the_field():
    table = uneven_network(8, 12)
    assert "takes 3,000 readings" in form_of(table).describe()
    assert "drift_variance" in form_of(table, priors={"local_variance": 0.2}).parameters


def test_the_likelihood_is_the_dense_one_and_has_its_gradient(monkeypatch):
    for name in ("_READINGS", "_EACH", "_STATIONS", "_SPREAD"):
        monkeypatch.setattr(f"stgp.engine.defaults.{name}", 1)
    table = uneven_network(6, 7)
    form = form_of(table, neighbors=60, priors={"local_variance": 0.3, "local_space_decay": 0.03})
    values = dict(zip(form.parameters, [1.2, 0.004, 0.7, 0.6, 0.3, 0.01, 0.1], strict=False))
    values |= {"drift_variance": 0.2, "local_time_decay": 0.2, "nugget": 0.15}
    ratios = form.table.derived["_network"]
    assert np.ptp(ratios) > 0.1
    matrix = np.diag(0.15 * ratios) + covariance(
        lambda h, u: (
            gneiting(h, u, 1.2, 0.004, 0.7, 0.6)
            + (0.3 * np.exp(-0.03 * h) + 0.2 * (h == 0)) * np.exp(-0.2 * u)
        ),
        *form.points,
    )
    errors = np.sin(np.arange(len(table)))
    found = Readings.at(form.planned(), values).solver().log_density(errors)
    assert found == pytest.approx(multivariate_normal.logpdf(errors, cov=matrix))
    target, start = posterior_of(form.planned())
    slopes = finite_differences(lambda point: value_and_gradient(target, point)[0], start)
    np.testing.assert_allclose(value_and_gradient(target, start)[1], slopes, atol=1e-5)


@given(st.integers(2, 30), st.integers(2, 9), st.integers(1, 25), st.floats(0, 0.6))
def test_layered_sets_are_the_best_by_rank_and_lag(stations, days, count, missing):
    coords, times = network(stations, days, missing)
    coords += np.random.default_rng(0).normal(0, 1e-4, coords.shape)  # No ties.
    points = Points(coords, times).take(np.argsort(times, kind="stable"))
    moment = np.unique(points.times, return_inverse=True)[1]
    width = min(count, np.ceil(np.sqrt(3.5 * count)) + 3)
    width = count if count >= len(moment) - 1 else width
    for row, found in enumerate(layered_neighbors(points, count)):
        distance = np.linalg.norm(points.coords[:row] - points.coords[row], axis=1)
        same = moment[:row, None] == moment[:row]
        rank = (same & (distance < distance[:, None])).sum(axis=1)
        score = np.where(rank < width, rank + 1.75 * (moment[row] - moment[:row]), np.inf)
        assert len(set(found[found >= 0])) == (found >= 0).sum()
        best = np.sort(score)[:count]
        np.testing.assert_array_equal(np.sort(score[found[found >= 0]]), best[np.isfinite(best)])


@pytest.mark.slow
@pytest.mark.optimized
def test_it_recovers_the_local_field_and_predicts_better():
    table = uneven_network(40, 150, distance=30.0, local=0.3)
    held = table["station"] % 5 == 4
    fit = stgp.DNNGP("pm10 ~ 1", **PLACES).fit(table[~held], progress=False)
    assert fit.converged
    found = fit.summary(0.999)
    for name, truth in {"local_variance": 0.3, "local_time_decay": 1 / 6}.items():
        assert 0.7 * found.loc[name, "lower"] < truth < 1.4 * found.loc[name, "upper"]
    gaps = (table["date"].dt.day == 15) & ~held
    plain = stgp.DNNGP("pm10 ~ 1", **PLACES, kernel=form_of(table).choices["learned"]["kernel"])
    new, old = (
        model.fit(table[~gaps], sampler="mode", progress=False)
        .predict(table[gaps & (table["station"] % 3 > 0)], progress=False)
        .summary()["sd"]
        .mean()
        for model in (fit.model, plain)
    )
    assert new < old  # At the quiet stations.
    scores = fit.predict(table[held], draws=300, progress=False).score(table[held]["pm10"])
    assert 0.91 < scores["coverage"] < 0.98
