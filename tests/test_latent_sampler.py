"""The latent DNNGP's blocks: against dense algebra, its program, and the joint distribution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from geweke import assert_joint, deviations
from numpyro.infer.util import log_density
from reference import KERNELS, covariance, frame, implied_covariance, network
from scipy import stats

import stgp
from stgp.distributions import Vecchia
from stgp.engine.families import normal_below
from stgp.inference import ConjugateBlock, sample_gibbs
from stgp.inference.blocks import Block
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.kernels import Gneiting, StationEffect
from stgp.models.dnngp import blocks, collapsed, latent
from stgp.models.dnngp.latent_program import Parts, latent_program
from stgp.solvers import vecchia_plan
from stgp.solvers.vecchia.effects import StationIntercepts
from stgp.solvers.vecchia.latent import LatentGaussian
from stgp.solvers.vecchia.marginal import Effects, factorize_marginal
from stgp.solvers.vecchia.weights import whitener

PRIORS = {
    "Intercept": dist.Normal(0.0, 0.5),
    "z": dist.Normal(0.0, 0.5),
    "variance": dist.LogNormal(-1.0, 0.5),
    "space_decay": dist.LogNormal(0.5, 1.0),
}
NOISE = {"nugget": dist.LogNormal(-1.0, 0.7)}
CASES = {
    "adaptive": {"neighbor_sets": "adaptive", "priors": PRIORS | NOISE},
    "censored t": {
        "family": "student_t",
        "censored": "below",
        "kernel": Gneiting(time_decay=0.7, interaction=0.6) + StationEffect(0.2),
        "priors": PRIORS | NOISE | {"degrees_of_freedom": dist.LogNormal(1.5, 0.7)},
    },
    "poisson": {"family": "poisson", "offset": "exposure", "priors": PRIORS},
    "binomial": {"family": "binomial", "trials": "size", "priors": PRIORS},
}


def build(case, monkeypatch):
    """Build the sampler for 10 readings, with a crude start in place of the pilot fits."""

    def approximate(target, start, *_, **__):
        return Laplace(start, np.eye(len(start)) / 2)

    for module in (stgp.inference.search, stgp.engine.search, latent):
        monkeypatch.setattr(module, "approximate", approximate)
    table = frame(*network(4, 3))
    table = table.assign(
        size=1 + table.index % 2, exposure=-1 - 0.3 * (table.index % 4), below=table.index % 3 == 0
    )
    if case in ("poisson", "binomial"):
        table["v"] = table.index % 3 // 2 * (1 + table.index % 2)
    settings = {"kernel": Gneiting(time_decay=0.7, interaction=0.6), **CASES[case]}
    model = stgp.DNNGP("v ~ z", coords=("x", "y"), time="t", neighbors=2, latent=True, **settings)
    return model._form(model._encode(table, None)).problem("auto", Progress(False)).target


class WithStateData(Block):
    """Give a block the readings that the state holds."""

    inner: Block

    @property
    def label(self):
        return self.inner.label

    def start(self, state):
        return self.inner.start(state)

    def adapt(self, *arguments):
        return self.inner.adapt(*arguments)

    def step(self, key, state, data, tuning):
        censored = None if data.inputs.censored is None else state["_below"]
        inputs = data.inputs._replace(y=state["_y"], censored=censored)
        return self.inner.step(key, state, data._replace(inputs=inputs), tuning)


def draw_readings(key, state, data):
    model, known = collapsed.gaussian_part(state, data)
    linear, family = known + model.observe(state["_x"]), data.inputs.family
    if family.name in ("poisson", "binomial"):
        return {"_y": family.distribution(linear, {}).sample(key).astype(float)}
    y = dist.Normal(linear, jnp.sqrt(model.noise)).sample(key)
    if data.inputs.censored is None:
        return {"_y": y, "_working": y}
    return {"_y": jnp.maximum(y, -0.5), "_below": y < -0.5, "_working": y}


def watch(key, state, data):
    """Keep the field's innovations, worked out from the parameters and not from cached factors."""
    kernel = Parts.at(data.inputs.pseudo, state["_factors"].values).kernel
    plan = Vecchia(kernel, data.inputs.plan).plan
    white = whitener(kernel, 0.0, plan).whiten(state["field"])
    return {"innovations": white @ white, "gamma": 1 / state["_scales"][0]}


def joint_levels(case, monkeypatch, draws=4000, seed=0):
    gibbs = build(case, monkeypatch)
    steps = [WithStateData(block) for block in gibbs.blocks]
    steps[2:2] = [ConjugateBlock(draw_readings)]
    start = gibbs.start | {"_y": gibbs.data.inputs.y, "_below": np.zeros(10, bool)}
    start |= {"innovations": 0.0, "gamma": 0.0}
    found = sample_gibbs(
        [*steps, ConjugateBlock(watch)],
        start,
        gibbs.data,
        draws=draws,
        chains=2,
        seed=seed,
        progress=False,
    ).draws
    found |= dict(zip(["Intercept", "z"], np.moveaxis(found["coefficients"], -1, 0), strict=True))
    levels = {k: np.asarray(prior.cdf(found[k])) for k, prior in CASES[case]["priors"].items()}
    levels["field"] = stats.chi2(found["field"].shape[-1]).cdf(found["innovations"])
    if case == "censored t":
        half = found["degrees_of_freedom"] / 2
        levels["scale"] = stats.gamma(half, scale=1 / half).cdf(found["gamma"])
        levels["level"] = stats.norm(0, 0.2**0.5).cdf(found["station_level"][..., 0])
    return levels


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_joint_distribution(case, monkeypatch):
    assert_joint(joint_levels(case, monkeypatch))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_joint_distribution_exposes_a_wrong_jacobian(monkeypatch):
    right = collapsed._weight

    def wrong(state, data, *arguments):
        return right(state, data, *arguments) + jnp.log(state["_factors"].values["nugget"]) / 2

    monkeypatch.setattr(collapsed, "_weight", wrong)
    monkeypatch.setattr(blocks, "restore", lambda *both: collapsed.restore(*both))  # Compile anew.
    assert deviations(joint_levels("adaptive", monkeypatch))["nugget", 1] > 6


def test_the_weight_is_the_programs_density_over_the_jacobian(monkeypatch):
    gibbs = build("poisson", monkeypatch)

    @eqx.filter_jit
    def gap(state, data):
        state = state | collapsed.restore(state, data)
        model, values = collapsed.gaussian_part(state, data)[0], state["_factors"].values
        sites = values | dict(zip(["_effects", "field"], model.split(state["_x"]), strict=True))
        joint = log_density(latent_program, (data.inputs,), {}, sites)[0]
        joint += jnp.log(values["variance"] * values["space_decay"])
        joint += model.marginal.log_density(model.simulate(state["_white"])[1])
        return joint - model.field.log_determinant() - state["_weight"]

    gaps = [float(gap(gibbs.start | {"_position": p}, gibbs.data)) for p in np.eye(2)]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9)


def test_conjugate_gradients_match_dense_algebra():
    rng = np.random.default_rng(0)
    coords, times = network(6, 6)
    coords += 0.01 * rng.random((31, 2))
    cell, station = rng.integers(0, 31, 25), rng.integers(0, 3, 25)
    design, root, scales = rng.normal(size=(25, 2)), rng.normal(size=(3, 3)), rng.lognormal(size=25)
    kernel, function = KERNELS["gneiting (6.1)"]
    plan = vecchia_plan(coords, times, neighbors=3)
    readings = vecchia_plan(coords[cell], times[cell] + 1e-3 * rng.random(25), neighbors=3)
    y = rng.normal(size=25)

    @eqx.filter_jit
    def compute(plan, readings):
        effects = Effects(jnp.array(design), StationIntercepts(jnp.array(station), jnp.array(root)))
        marginal = factorize_marginal(kernel, 0.1 * scales, readings, effects)
        model = LatentGaussian(whitener(kernel, 0.0, plan), jnp.array(cell), 0.1 * scales, marginal)
        inverse = jax.vmap(marginal.solve)(jnp.eye(25))
        return model.regress(y, 1e-20), inverse, marginal.log_density(y)

    mean, inverse, density = compute(plan, readings)
    prior = np.eye(36)
    prior[5:, 5:] = implied_covariance(covariance(function, coords, times), plan.neighbors)
    matrix = np.hstack([design, root[station], np.eye(31)[cell]])
    total = matrix @ prior @ matrix.T + 0.1 * np.diag(scales)
    np.testing.assert_allclose(mean, prior @ matrix.T @ np.linalg.solve(total, y), atol=1e-8)
    assert density == pytest.approx(stats.multivariate_normal(cov=np.linalg.inv(inverse)).logpdf(y))
    assert np.linalg.cond(inverse @ total) < np.linalg.cond(total) / 10


@pytest.mark.parametrize("bound", [-60.0, -30.0, -1.0, 3.0])
def test_truncated_normal_draws_reach_the_far_tail(bound):
    draws = jax.jit(normal_below)(jax.random.key(0), jnp.full(4000, bound))
    assert stats.kstest(draws, stats.truncnorm(-np.inf, bound).cdf).statistic < 0.025
