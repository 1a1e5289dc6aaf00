import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, Predictive
from reference import (
    KERNELS,
    assert_moments,
    covariance,
    expected_devices,
    finite_differences,
    implied_covariance,
    network,
    product_of_conditionals,
)
from scipy import stats

from stgp.distributions import Vecchia
from stgp.kernels import Exponential
from stgp.solvers import vecchia_plan


@pytest.fixture(params=["tabulated", "direct"])
def plan_for(request, either_path):
    """Build plans that look separations up in a table, or that compute them."""
    if request.param == "direct":
        request.getfixturevalue("untabulated")

    def build(*points, neighbors):
        plan = vecchia_plan(*points, neighbors=neighbors)
        assert (plan.table is None) == (request.param == "direct")
        return plan

    return build


def normal(size):
    return np.random.default_rng(1).normal(size=size)


def scattered(size):
    rng = np.random.default_rng(2)
    return rng.random((size, 2)), rng.integers(0, 3, size).astype(float)


def test_equals_the_dense_density_with_all_neighbors(plan_for):
    (kernel, formula), points = KERNELS["network"], network(3, 3)
    y = normal(len(points[1]))
    plan = plan_for(*points, neighbors=len(y) - 1)
    matrix = covariance(formula, *points) + 0.1 * np.eye(len(y))
    expected = stats.multivariate_normal(np.full(len(y), 0.3), matrix).logpdf(y)
    assert abs(Vecchia(kernel, plan, nugget=0.1, loc=0.3).log_prob(y) - expected) < 1e-8


@pytest.mark.parametrize("name", KERNELS)
def test_equals_a_product_of_conditionals_with_few_neighbors(name, plan_for):
    (kernel, formula), points = KERNELS[name], network(6, 30)
    y, plan = normal(len(points[1])), plan_for(*points, neighbors=4)
    assert plan.repeats
    matrix = covariance(formula, *points) + 0.1 * np.eye(len(y))
    expected = product_of_conditionals(matrix, plan.neighbors, y)
    assert abs(Vecchia(kernel, plan, nugget=0.1).log_prob(y) - expected) < 1e-8


@pytest.mark.parametrize("neighbors", [25, 39])
def test_large_sets(neighbors, either_path):
    (kernel, formula), points = KERNELS["network"], network(20, 60)
    y, plan = normal(len(points[1])), vecchia_plan(*points, neighbors=neighbors)
    matrix = covariance(formula, *points) + 0.1 * np.eye(len(y))
    expected = product_of_conditionals(matrix, plan.neighbors, y)
    assert abs(Vecchia(kernel, plan, nugget=0.1).log_prob(y) - expected) < 1e-8


@pytest.mark.parametrize(
    "points", [network(40, 40, 0.3), scattered(700)], ids=["network", "moving"]
)
def test_value_and_gradient_across_devices(points, plan_for):
    kernel, formula = KERNELS["network"]
    y, plan = normal(len(points[1])), plan_for(*points, neighbors=7)
    assert plan.devices == expected_devices() or jax.local_device_count() > 2
    start, rebuild = ravel_pytree((kernel, 0.1, 0.2))

    def log_prob(flat, plan):
        kernel, nugget, slope = rebuild(flat)
        return Vecchia(kernel, plan, nugget=nugget, loc=slope * points[0][:, 0]).log_prob(y)

    value, gradient = jax.jit(jax.value_and_grad(log_prob))(start, plan)
    matrix = covariance(formula, *points) + 0.1 * np.eye(len(y))
    expected = product_of_conditionals(matrix, plan.neighbors, y - 0.2 * points[0][:, 0])
    assert abs(value - expected) < 1e-8
    compiled = jax.jit(log_prob)
    differences = finite_differences(lambda flat: compiled(flat, plan), np.array(start))
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@pytest.mark.parametrize("name", ["gneiting (5.2)", "own class"])
def test_gradients_under_vmap(name, plan_for):
    kernel = KERNELS[name][0]
    kernel = kernel.with_parameters({k: jnp.array(v) for k, v in kernel.parameters().items()})
    plan, y = plan_for(*network(4, 20), neighbors=3), normal(68)
    start, rebuild = ravel_pytree(kernel)
    log_prob = jax.jit(lambda flat: Vecchia(rebuild(flat), plan, nugget=0.1).log_prob(y))
    batch = np.stack([start, 0.9 * start])
    expected = [finite_differences(log_prob, flat) for flat in batch]
    np.testing.assert_allclose(jax.vmap(jax.grad(log_prob))(batch), expected, rtol=1e-5)


def test_the_gradient_that_large_problems_use(monkeypatch, without_core):
    monkeypatch.setattr("stgp.solvers.vecchia.weights._FEW_PATTERNS", 0)
    plan, y = vecchia_plan(*network(5, 24), neighbors=8), normal(102)
    assert plan.repeats
    start, rebuild = ravel_pytree(KERNELS["network"][0])
    log_prob = jax.jit(lambda flat: Vecchia(rebuild(flat), plan, nugget=0.1).log_prob(y))
    expected = finite_differences(log_prob, np.array(start))
    np.testing.assert_allclose(jax.grad(log_prob)(start), expected, rtol=1e-6)


def test_samples_have_the_implied_covariance(either_path):
    (kernel, formula), points = KERNELS["network"], network(4, 5)
    plan = vecchia_plan(*points, neighbors=3)
    field = Vecchia(kernel, plan, nugget=0.1, loc=points[1])
    draws = field.sample(jax.random.key(0), (100, 200))
    matrix = covariance(formula, *points) + 0.1 * np.eye(17)
    assert_moments(
        np.reshape(draws, (-1, 17)), points[1], implied_covariance(matrix, plan.neighbors)
    )
    batch = field.log_prob(draws[:2, :3])
    assert batch.shape == (2, 3)
    assert batch[1, 2] == pytest.approx(field.log_prob(draws[1, 2]))


@pytest.mark.slow
def test_inside_numpyros_own_inference():
    plan = vecchia_plan(scattered(600)[0], neighbors=2)

    def model(plan, y=None):
        variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
        numpyro.sample("y", Vecchia(Exponential(variance, 5.0), plan), obs=y)

    y = Predictive(model, {"variance": np.array([2.0])})(jax.random.key(0), plan)["y"][0]
    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(1), plan, y)
    unit = Vecchia(Exponential(1.0, 5.0), plan)
    exact = stats.invgamma(3 + 300, scale=2 + unit.log_prob(0 * y) - unit.log_prob(y))
    assert abs(exact.mean() - 2) < 4 * exact.std()
    assert abs(mcmc.get_samples()["variance"].mean() - exact.mean()) < 0.4 * exact.std()


def test_bad_arguments():
    plan = vecchia_plan(np.eye(3))
    with pytest.raises(ValueError, match="at most 2 dimensions"):
        Vecchia(KERNELS["network"][0], plan).log_prob(np.zeros(3))
    with pytest.raises(ValueError, match="plan has 3 points"):
        Vecchia(Exponential(1.0, 1.0), plan).log_prob(np.zeros(4))
    with pytest.raises(ValueError, match="nugget must be a scalar"):
        Vecchia(Exponential(1.0, 1.0), plan, nugget=np.ones(4))
