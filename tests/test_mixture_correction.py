"""A mixture's Vecchia posterior is centred where the exact one lies."""

import jax.numpy as jnp
import numpy as np
import pytest

import stgp
from stgp.engine import correction
from stgp.inference.mode import value_and_gradient
from stgp.inference.progress import Progress
from stgp.inference.target import Tilt

TABLE = stgp.simulate.mixture_network(sites=10, summers=1, days=30, components=2, seed=1)


def form(neighbors):
    place = {"coords": ("x_km", "y_km"), "time": "date", "transform": "sqrt"}
    model = stgp.CovariateMixture("ozone ~ temp", **place, covariance="~ temp", neighbors=neighbors)
    return model._train(model._encode(TABLE, None)).form


def test_the_added_term_is_linear_nearby_and_bounded():
    tilt = Tilt(jnp.ones(2), jnp.array([3.0, -1.0]), jnp.array(50.0))
    assert tilt(jnp.array([1.1, 1.2])) == pytest.approx(0.1, rel=1e-4)
    assert tilt(jnp.array([1e9, 0.0])) == pytest.approx(50.0)


@pytest.mark.slow
def test_the_exact_gradient_vanishes_at_the_corrected_mode(monkeypatch):
    from stgp.engine.gaussian import program
    from stgp.engine.search import find_posterior
    from stgp.inference.target import make_target

    monkeypatch.setattr(correction, "_TOLERANCE", 0.05)
    monkeypatch.setattr(correction, "_STEPS", 40)
    rough = form(2)
    target, (center, root), _ = find_posterior(rough, "hmc", Progress(False))

    def steepness(of):
        return np.linalg.norm(np.asarray(value_and_gradient(of, center)[1]) @ root)

    exact = steepness(make_target(program, form(None).planned())[0])
    assert steepness(target) == pytest.approx(exact, abs=1e-6)
    assert exact < 0.3 < 1 < steepness(target.with_arguments(*target.arguments))

    monkeypatch.setattr(correction, "_MAX_BYTES", 0)
    with pytest.warns(UserWarning, match="cannot check this mixture"):
        assert correction.correct(rough, target, None, Progress(False))[0] is target
