"""Changes of variables have to leave the priors as they are."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

from stgp.engine.parameters import sample_parameters
from stgp.inference import sample_posterior
from stgp.kernels import Gneiting

DECAYS = {
    "bounded": (dist.Uniform(0.5, 6.0), stats.uniform(0.5, 5.5)),
    "positive": (dist.LogNormal(0.0, 1.0), stats.lognorm(1.0)),
}


@pytest.mark.parametrize("name", DECAYS)
def test_the_ridge_keeps_both_priors(name):
    priors = {"interaction": dist.Beta(2.0, 3.0), "time_decay": DECAYS[name][0]}

    def program():
        sample_parameters(Gneiting(1.0, 1.0), priors, 0.7)

    sampled = sample_posterior(program, target_ess=5000, progress=False).draws
    for draws in (sampled, Predictive(program, num_samples=5000)(jax.random.key(0))):
        interaction, decay = (np.ravel(draws[key]) for key in priors)
        assert stats.kstest(interaction, stats.beta(2, 3).cdf).statistic < 0.025
        assert stats.kstest(decay, DECAYS[name][1].cdf).statistic < 0.025
        assert abs(stats.spearmanr(interaction, decay).statistic) < 0.05
