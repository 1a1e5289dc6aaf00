"""A network's padded data give the density of the data as they are, and share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import frame, network

import stgp
from stgp.engine.gaussian import posterior_of
from stgp.inference.mode import value_and_gradient
from stgp.kernels import Exponential, Gneiting
from stgp.solvers.vecchia.padding import padded_rows

pytestmark = pytest.mark.usefixtures("with_core")

PLACE = {"coords": ("x", "y"), "time": "t"}


def weighted(data):
    nugget = data.positive("nugget", 0.1) * jnp.exp(data["z"] / 3)
    field = data.process("field", Gneiting()) + data.groups("half", "half")
    data.observe_gaussian(field + data["z"] * data.process("slope", Gneiting(name="slope")), nugget)


def equal_noise_in_each_row(data):
    field = data.process("field", Gneiting()) + data.process("trend", Exponential(name="trend"))
    data.observe_gaussian(field, jnp.full(len(data["z"]), data.positive("nugget", 0.1)))


def variant(program):
    columns = ["z", "half"]
    return stgp.Variant("v ~ z", **PLACE, program=program, columns=columns, solver="vecchia")


def table(days=30, missing=0.15, seed=0):
    result = frame(*network(9, days, missing, seed))
    return result.assign(half=np.where(result["x"] > 0.5, "east", "west"))


@pytest.mark.parametrize(
    "model",
    [
        stgp.DNNGP("v ~ z", **PLACE, priors={"z": dist.Laplace()}),
        pytest.param(variant(weighted), marks=pytest.mark.slow),
        pytest.param(variant(equal_noise_in_each_row), marks=pytest.mark.slow),
    ],
    ids=["default", "weighted", "noise by row"],
)
def test_padding_changes_neither_density_nor_gradient(model):
    form = model._form(model._encode(table(), None))
    inputs = form.inputs._replace(plan=form.vecchia_plan(8, None))
    padded = form.padded(inputs)
    assert len(padded.y) > len(inputs.y)
    assert padded.plan.share.members.shape[1] == 26
    (target, start), (other, _) = posterior_of(inputs), posterior_of(padded)
    found, expected = (np.append(*value_and_gradient(one, start)) for one in (other, target))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_other_rows_of_a_network_compile_nothing():
    """Some sets repeat in both tables. A table in which none does has a program of its own."""
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    model, options = stgp.DNNGP("v ~ z", **PLACE), {"draws": 10, "progress": False}
    model.fit(table(50, 0.03), **options)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        model.fit(table(61, 0.03, seed=1), **options)
        assert not compiled
        jax.jit(lambda value: value + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@given(st.integers(1, 40_000))
def test_padded_rows_hold_the_rows_and_waste_little(count):
    assert count <= padded_rows(count) <= max(2064, 1.5 * count + 16)
    assert padded_rows(count) % 8 == 0
