import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import (
    KERNELS,
    assert_moments,
    covariance,
    finite_differences,
    implied_covariance,
    network,
)
from scipy import stats

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.solvers import vecchia_plan

KERNEL, FORMULA = KERNELS["gneiting (6.1)"]


class Case:
    def __init__(self, stations, days, levels=True):
        rng = np.random.default_rng(0)
        points = network(stations, days, 0.3)
        sites, self.station = np.unique(points[0], axis=0, return_inverse=True)
        size = len(self.station)
        self.plan = vecchia_plan(*points, neighbors=5)
        self.y, self.design = rng.normal(size=size), rng.normal(size=(size, 2))
        self.root = np.tril(rng.normal(0, 0.3, (len(sites),) * 2)) if levels else None
        self.columns = np.hstack([self.design, self.root[self.station]]) if levels else self.design
        matrix = covariance(FORMULA, *points) + 0.1 * np.eye(size)
        self.errors = implied_covariance(matrix, self.plan.neighbors)
        self.marginal = self.errors + self.columns @ self.columns.T

    def build(self, kernel=KERNEL, nugget=0.1, loc=0.5, scale=1.0):
        errors = Vecchia(kernel, self.plan, nugget=nugget, loc=loc)
        if self.root is None:
            return VecchiaRegression(errors, scale * self.design)
        root = scale * self.root
        return VecchiaRegression(errors, scale * self.design, station=self.station, root=root)


@pytest.mark.parametrize("size", [(5, 8, False), (40, 45, True)], ids=["plain", "across devices"])
def test_density_and_gradient(size):
    case = Case(*size)
    start, rebuild = ravel_pytree((KERNEL, 0.1, 0.5, 1.0))
    both = jax.jit(jax.value_and_grad(lambda flat: case.build(*rebuild(flat)).log_prob(case.y)))
    value, gradient = both(np.array(start))
    assert abs(value - stats.multivariate_normal(cov=case.marginal).logpdf(case.y - 0.5)) < 1e-8
    differences = finite_differences(lambda flat: both(flat)[0], np.array(start))
    np.testing.assert_allclose(gradient, differences, rtol=1e-5)


def test_posterior_and_samples():
    case = Case(5, 6)
    posterior = case.build().posterior(case.y)
    gain = np.linalg.solve(case.marginal, case.columns).T
    mean, matrix = gain @ (case.y - 0.5), np.eye(len(gain)) - gain @ case.columns
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-9)
    expected = stats.multivariate_normal(mean, matrix).logpdf(mean + 0.1)
    assert posterior.log_prob(mean + 0.1) == pytest.approx(expected, abs=1e-8)
    assert_moments(np.array(posterior.sample(jax.random.key(0), (20_000,))), mean, matrix)
    assert_moments(np.array(case.build().sample(jax.random.key(0), (20_000,))), 0.5, case.marginal)


def test_density_and_posterior_share_one_pass():
    case = Case(5, 6)

    def both(y):
        readings = case.build()
        return readings.log_prob(y), readings.posterior(y).mean

    assert str(jax.make_jaxpr(both)(case.y)).count("name=whitened_gram") == 1
