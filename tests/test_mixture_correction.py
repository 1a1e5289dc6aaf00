"""A mixture's Vecchia posterior is centred where the exact one lies."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import stgp
from stgp.engine import correction
from stgp.inference import COMPOSED
from stgp.inference.interface import varying_elements
from stgp.inference.mode import Laplace, value_and_gradient
from stgp.inference.options import Options
from stgp.inference.progress import Progress
from stgp.inference.sampling import run
from stgp.inference.target import Tilt, make_target

TABLE = stgp.simulate.mixture_network(sites=10, summers=1, days=30, components=2, seed=1)


def form(neighbors):
    place = {"coords": ("x_km", "y_km"), "time": "date", "transform": "sqrt"}
    model = stgp.CovariateMixture("ozone ~ temp", **place, covariance="~ temp", neighbors=neighbors)
    return model._train(model._encode(TABLE, None)).form


def test_the_added_term_is_linear_nearby_and_bounded():
    tilt = Tilt(jnp.ones(2), jnp.array([3.0, -1.0]), jnp.array([50.0, 2.0]))
    assert tilt(jnp.array([1.1, 1.2])) == pytest.approx(0.1, rel=1e-4)
    assert tilt(jnp.array([1e9, -1e9])) == pytest.approx(52.0)


def _with_effects(y, given=None):
    """Each reading is its own level, plus a standard normal effect, plus noise of variance 1/4."""
    level = numpyro.sample("level", dist.Normal().expand([2]).to_event())
    if given is not None:
        numpyro.sample("_y", dist.Normal(level + given["effect"], 0.5).to_event(), obs=y)
    else:
        numpyro.sample("_y", dist.Normal(level, 1.25**0.5).to_event(), obs=y)
        effect = dist.Normal(0.8 * (y - level), 0.2**0.5).to_event()
        numpyro.sample("effect", effect, infer=COMPOSED)


@pytest.mark.parametrize(
    ("sampler", "alternates"), [("hmc", False), ("hmc", True), ("metropolis", False)]
)
def test_samplers_draw_from_the_corrected_posterior(sampler, alternates):
    y, slope = np.array([1.0, -2.0]), np.array([1.5, 0.9])
    tilt = Tilt(jnp.zeros(2), jnp.asarray(slope), jnp.array(1e4))
    target = dataclasses.replace(
        make_target(_with_effects, y)[0], tilt=tilt, conditional=alternates
    )
    uncorrected = Laplace(0.8 * y / 1.8, np.eye(2) / 1.8**0.5)
    options = Options(4, 4000, 400, sampler, 0, (sampler,))
    draws = run(target, uncorrected, options, Progress(False), varying_elements).draws
    mean = (0.8 * y + slope) / 1.8  # The correction moves it by 1.1 and 0.7 sds.
    np.testing.assert_allclose(draws["level"].mean(axis=(0, 1)), mean, atol=0.06)
    np.testing.assert_allclose(draws["level"].var(axis=(0, 1)), 1 / 1.8, rtol=0.1)
    np.testing.assert_allclose(draws["effect"].mean(axis=(0, 1)), 0.8 * (y - mean), atol=0.06)


@pytest.mark.slow
def test_the_exact_gradient_vanishes_at_the_corrected_mode(monkeypatch):
    from stgp.engine.gaussian import program
    from stgp.engine.search import find_posterior

    monkeypatch.setattr(correction, "_TOLERANCE", 0.05)
    monkeypatch.setattr(correction, "_STEPS", 40)
    rough = form(2)
    target, (center, root), _ = find_posterior(rough, "hmc", Progress(False))

    def steepness(of):
        return np.linalg.norm(np.asarray(value_and_gradient(of, center)[1]) @ root)

    exact = steepness(make_target(program, form(None).planned())[0])
    assert steepness(target) == pytest.approx(exact, abs=1e-6)
    assert exact < 0.3 < 1 < steepness(dataclasses.replace(target, tilt=None))

    monkeypatch.setattr(correction, "_MAX_BYTES", 0)
    with pytest.warns(UserWarning, match="cannot check this mixture"):
        assert correction.correct(rough, target, None, Progress(False))[0] is target


@pytest.mark.slow
@pytest.mark.optimized
def test_it_makes_no_false_mode_at_a_fast_decay(shared_data):
    """The exact posterior, with neighbors=None, has log decays of 0.5 and 0.2 as its medians."""
    table, weather = pd.read_csv(shared_data / "ny_ozone.csv"), "max_temp + wind + humidity"
    places = {"coords": ("lon", "lat"), "time": "date", "transform": "sqrt"}
    model = stgp.CovariateMixture(f"ozone ~ {weather}", **places, covariance=f"~ {weather}")
    fit = model.fit(table[table["station"] % 4 != 0], target_ess=200, progress=False)
    medians = np.median(np.log(fit.idata["posterior"]["time_decay"]), axis=1)  # Of each chain.
    assert np.abs(medians - 0.35).max() < 1
