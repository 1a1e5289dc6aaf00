"""The parts under NumPyro's loops and parallel chains, on threads, and with other settings."""

import contextlib
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from marks import slow
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density, potential_energy
from reference import expected_devices
from test_numpyro_tools import FAMILIES, POINTS, VECCHIA

import stgp
from stgp import solvers
from stgp.distributions import RandomWalk, Vecchia, VecchiaRegression
from stgp.inference import find_mode, sample_posterior
from stgp.inference.target import make_target
from stgp.inference.tasks import run_tasks
from stgp.kernels import Exponential, Gneiting
from stgp.solvers.native import library


def volatility(y):
    def step(previous, reading):
        sd = numpyro.sample("sd", dist.LogNormal(jnp.log(previous), spread))
        share = numpyro.sample("share", dist.Dirichlet(jnp.array([2.0, 3.0, 4.0])))
        below = numpyro.sample("below", dist.Uniform(0.0, sd))
        numpyro.sample("y", dist.Normal(below + share[0], sd), obs=reading)
        return sd, None

    spread = numpyro.sample("spread", dist.HalfNormal())
    scan(step, 1.0, y)


def branches(y):
    def branch(rate):
        return lambda _: numpyro.sample("sd", dist.Exponential(rate))

    sd = cond(numpyro.sample("sign", dist.Normal()) > 0, branch(1.0), branch(3.0), None)
    numpyro.sample("y", dist.Normal(0.0, sd), obs=y)


def walks(y):
    def step(_, reading):
        field = numpyro.sample("field", RandomWalk(3, 0.5))
        numpyro.sample("y", dist.Normal(field[0]), obs=reading)
        return None, None

    scan(step, None, y)


@pytest.mark.parametrize("program", [volatility, branches, walks])
def test_loops_and_branches_have_numpyros_density(program):
    y = np.array([0.3, -1.0, 2.0, 0.5])
    target, start = make_target(program, y)
    position = np.random.default_rng(0).normal(size=len(start))
    ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in target.layout])
    parts = zip(target.layout, np.split(position, ends), strict=False)
    free = {name: jnp.reshape(part, shape) for (name, shape), part in parts}
    expected = -jax.jit(lambda free: potential_energy(program, (y,), {}, free))(free)
    found, values = jax.jit(lambda at: target.evaluate(at, jax.random.key(0)))(position)
    assert found == pytest.approx(float(expected), rel=1e-12)
    assert set(values) == set(free)


def test_a_loop_that_cannot_be_reached_is_refused(table):
    def looped(data):
        scan(lambda *_: (None, numpyro.sample("field", dist.Normal())), None, None, length=2)
        data.observe(dist.Normal(data.regression()))

    with pytest.raises(ValueError, match="Move the scope"):
        find_mode(numpyro.handlers.scope(walks, "outer"), np.zeros(2))
    model = stgp.Variant("pm10 ~ 1", coords=("lon", "lat"), program=looped, priors={"field": 0.0})
    with pytest.raises(ValueError, match="inside a scan"):
        model.fit(table, progress=False)


@pytest.mark.parametrize("name", [k if k == "Vecchia" else slow(k) for k in FAMILIES])
def test_each_distribution_can_be_observed_in_a_scan(name):
    def program(scales, y):
        def step(_, pair):
            numpyro.sample("y", FAMILIES[name](pair[0]), obs=pair[1])
            return None, None

        scan(step, None, (scales, y))

    scales, shape = np.array([0.5, 2.0]), FAMILIES[name](1.0).shape()
    y = np.random.default_rng(0).normal(size=(2, *shape))
    for axis in range(1, y.ndim):
        y -= y.mean(axis=axis, keepdims=True)
    one = jax.jit(lambda scale, y: FAMILIES[name](scale).log_prob(y))
    found = jax.jit(lambda *data: log_density(program, data, {}, {})[0])(scales, y)
    assert found == pytest.approx(float(sum(map(one, scales, y))), rel=1e-10)


PLANS = {
    "vecchia": lambda places, times: solvers.vecchia_plan(places, times, neighbors=2),
    "blocks": lambda places, _: solvers.block_plan(places, neighbors=2),
    "adaptive": lambda *at: solvers.adaptive_plan(*at, kernel=Gneiting(), neighbors=2),
}


@pytest.mark.skipif(jax.local_device_count() < 2, reason="takes two devices")
@pytest.mark.parametrize("kind", ["vecchia", slow("adaptive"), slow("blocks")])
def test_a_shared_plan_gives_the_same_under_pmap(kind, monkeypatch, either_path):
    monkeypatch.setattr("stgp.solvers.devices._MIN_ITEMS_PER_DEVICE", 1)
    rng = np.random.default_rng(0)
    places, y = rng.random((300, 2)), rng.normal(size=300)
    plan = PLANS[kind](places, np.arange(300.0) % 3)

    def function(variance, plan):
        errors = Vecchia(Gneiting(variance, 3.0, 1.0, 0.5), plan, nugget=0.3)
        assert errors.plan.devices == expected_devices()
        density = VecchiaRegression(errors, places).log_prob(y)
        return (
            density if kind == "blocks" else jnp.append(errors.sample(jax.random.key(0)), density)
        )

    variances = np.array([0.5, 2.0])
    found, expected = (
        mapping(function, in_axes=(0, None))(variances, plan)
        for mapping in (jax.pmap, lambda f, **axes: jax.jit(jax.vmap(f, **axes)))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


CHAINS = """
import jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive
from stgp.inference import MetropolisBlock, sample_gibbs

jax.config.update("jax_disable_most_optimizations", True)
rng = np.random.default_rng(0)
plan, y = stgp.solvers.vecchia_plan(rng.random((1000, 2)), neighbors=2), rng.normal(size=1000)

def field(v, plan):
    return stgp.distributions.Vecchia(stgp.kernels.Exponential(v, 3.0), plan, nugget=v)

def program(plan):
    numpyro.sample("y", field(numpyro.sample("v", dist.InverseGamma(3.0, 2.0)), plan), obs=y)

def density(state, plan):
    return numpyro.infer.util.log_density(program, (plan,), {}, state)[0]

mcmc = MCMC(NUTS(program), num_warmup=40, num_samples=40, num_chains=2, progress_bar=False)
mcmc.run(jax.random.key(0), plan)

def shifted():
    kernel, loc = stgp.kernels.Exponential(1.0, 3.0), numpyro.sample("v", dist.Normal())
    numpyro.sample("y", stgp.distributions.Vecchia(kernel, plan, nugget=1.0, loc=loc))

assert np.isfinite(Predictive(shifted, mcmc.get_samples())(jax.random.key(0))["y"]).all()
blocks = [MetropolisBlock({"v": dist.constraints.positive}, density)]
gibbs = sample_gibbs(blocks, {"v": 1.0}, plan, chains=2, draws=100, progress=False)
exact = float(2 + field(1.0, plan).log_prob(0 * y) - field(1.0, plan).log_prob(y)) / 502
assert np.isfinite(numpyro.infer.log_likelihood(program, mcmc.get_samples(), plan)["y"]).all()
print(plan.devices, mcmc.get_samples()["v"].mean() / exact, gibbs.draws["v"].mean() / exact)
"""
ASK = "import numpyro; numpyro.set_host_device_count(3)"


def run_fresh(code):
    own = ("PJRT_NPROC", "XLA_FLAGS", "JAX_NUM_CPU_DEVICES")
    settings = {k: v for k, v in os.environ.items() if k not in own} | {"JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code], env=settings, timeout=300)
    return [float(word) for word in output.split()]


@pytest.mark.slow
@pytest.mark.parametrize("native", ["on", "off"])
def test_fewer_chains_than_devices_find_the_conjugate_posterior(native, monkeypatch):
    monkeypatch.setenv("STGP_NATIVE", native)
    devices = 1 if native == "on" and library.in_use() else 3  # The core has threads instead.
    assert run_fresh(f"import stgp; {ASK}" + CHAINS) == pytest.approx([devices, 1, 1], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [f"{ASK}; import stgp", "import stgp; jax.config.update('jax_num_cpu_devices', 3)"]
)
def test_the_users_device_count_stands(start):
    assert run_fresh(f"import jax; {start}; print(len(stgp._runtime.solver_devices()))") == [3]


def test_programs_on_threads_do_not_see_each_others_sites():
    barrier = threading.Barrier(2)

    def solve(name):
        def program():
            with contextlib.suppress(threading.BrokenBarrierError):
                barrier.wait(0.3)  # Both would be inside their programs at once, if they could.
            numpyro.sample(name, dist.Normal(len(name)))

        return find_mode(program)

    with ThreadPoolExecutor(2) as pool:
        one, three = pool.map(solve, ["a", "abc"])
    assert (one, three) == (pytest.approx({"a": 1}, abs=0.2), pytest.approx({"abc": 3}, abs=0.2))


def test_tasks_that_swap_the_warning_filters_leave_them_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def task(first):
        assert first or first_in.wait(60)
        with warnings.catch_warnings(action="ignore"):
            (first_in if first else second_in).set()
            assert (second_in if first else first_out).wait(60)
        first_out.set()

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(run_tasks(task, [(True,), (False,)], pool))
    assert warnings.filters == filters


def test_single_precision_is_named():
    built = [family(1.0) for family in FAMILIES.values()]
    calls = [
        *(lambda family=family: family(1.0) for family in FAMILIES.values()),
        *(lambda one=one: one.log_prob(np.zeros(one.shape())) for one in built),
        lambda: Vecchia(Exponential(1.0, 1.0), VECCHIA),
        lambda: solvers.vecchia_plan(*POINTS),
        lambda: solvers.network_plan(*POINTS),
        lambda: solvers.banded_plan(*POINTS, 2),
        lambda: solvers.covariance_matrix(Exponential(1.0, 1.0), POINTS[0]),
        lambda: stgp.kernels.bessel_k(1.0, 1.0),
        lambda: sample_posterior(walks, np.zeros(2)),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
            call()
