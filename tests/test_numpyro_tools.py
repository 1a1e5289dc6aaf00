"""Each distribution under NumPyro's own Predictive, SVI and MCMC."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

from stgp import distributions as own
from stgp import solvers
from stgp.kernels import Exponential, TemporalExponential, TemporalTaper

POINTS = np.tile(np.random.default_rng(0).random((4, 2)), (5, 1)), np.repeat(np.arange(5.0), 4)
VECCHIA, NETWORK = solvers.vecchia_plan(*POINTS, neighbors=2), solvers.network_plan(*POINTS)
BANDED, WALK = solvers.banded_plan(*POINTS, 2), solvers.random_walk_structure(20)


def kernel(v):
    return Exponential(v, 2.0) * TemporalExponential(1.0, 0.5)


def regression(kind, errors):
    return lambda v: kind(FAMILIES[errors](v), v**0.5 * POINTS[0])


# In each, the whole covariance is proportional to v.
FAMILIES = {
    "Vecchia": lambda v: own.Vecchia(kernel(v), VECCHIA, nugget=v),
    "Kronecker": lambda v: own.Kronecker(kernel(v), NETWORK, nugget=v),
    "StateSpace": lambda v: own.StateSpace([kernel(v)], NETWORK, nugget=v),
    "Banded": lambda v: own.Banded(kernel(v) * TemporalTaper(2), BANDED, nugget=v),
    "VecchiaRegression": regression(own.VecchiaRegression, "Vecchia"),
    "StateSpaceRegression": regression(own.StateSpaceRegression, "StateSpace"),
    "BandedRegression": regression(own.BandedRegression, "Banded"),
    "IntrinsicCAR": lambda v: own.IntrinsicCAR(WALK, v),
    "RandomWalk": lambda v: own.RandomWalk(20, v),
    "KroneckerInteraction": lambda v: own.KroneckerInteraction(
        solvers.random_walk_structure(3), WALK, v
    ),
}


def test_no_distribution_is_left_out():
    assert set(FAMILIES) == set(own.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_scale_has_its_conjugate_posterior(name):
    def model(y=None):
        numpyro.sample("y", FAMILIES[name](numpyro.sample("v", dist.InverseGamma(3.0, 2.0))), obs=y)

    key, rank = jax.random.key(0), {"Intr": 19, "Rand": 19}.get(name[:4], 20)
    y = jax.jit(Predictive(model, {"v": np.array([2.0, 3.0])}))(key)["y"][0]
    unit = jax.jit(lambda: FAMILIES[name](1.0).log_prob(0 * y) - FAMILIES[name](1.0).log_prob(y))()
    exact = dist.InverseGamma(3 + (38 if y.ndim == 2 else rank) / 2, 2 + unit)
    guide = autoguide.AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.03), Trace_ELBO())
    found = [guide.median(svi.run(key, 300, y, progress_bar=False).params)["v"]]
    mcmc = MCMC(NUTS(model), num_warmup=60, num_samples=200, progress_bar=False)
    mcmc.run(key, y)
    found.append(mcmc.get_samples()["v"].mean())
    np.testing.assert_allclose(found, exact.mean, atol=0.7 * exact.variance**0.5)
