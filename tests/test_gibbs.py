"""The Gibbs blocks and their composition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geweke import assert_joint, deviations
from numpyro.distributions import InverseGamma, Normal, constraints
from scipy import stats

from stgp.inference import ConjugateBlock, MetropolisBlock, NutsBlock, gibbs, sample_gibbs

Y = np.array([1.2, 0.3, 2.9, 1.1, -0.4])
START = {"mean": 0, "variance": 1}


def log_density(state, y):
    sd, y = jnp.sqrt(state["variance"]), state.get("_y", y)
    prior = InverseGamma(3.0, 2.0).log_prob(state["variance"]) + Normal(0, sd).log_prob(
        state["mean"]
    )
    return prior + Normal(state["mean"], sd).log_prob(y).sum()


def draw_mean(key, state, y):
    total = state.get("_y", y).sum()
    return {"mean": total / 6 + jnp.sqrt(state["variance"] / 6) * jax.random.normal(key)}


def draw_y(key, state, y):
    return {"_y": Normal(state["mean"], jnp.sqrt(state["variance"])).sample(key, (5,))}


BLOCKS = {
    "metropolis": [
        ConjugateBlock(draw_mean),
        MetropolisBlock({"variance": constraints.positive}, log_density, repeats=2),
    ],
    "nuts": [NutsBlock({"mean": constraints.real, "variance": constraints.positive}, log_density)],
}


def sample(blocks, start=START, **options):
    return sample_gibbs(blocks, start, Y, progress=False, **options)


@pytest.mark.parametrize("name", BLOCKS)
def test_matches_a_conjugate_posterior(name):
    samples = sample(BLOCKS[name], target_ess=4000)
    assert (samples.converged, samples.sampler) == (True, "gibbs")
    shape, rate = 3 + 5 / 2, 2 + (Y @ Y - Y.sum() ** 2 / 6) / 2
    exact = {
        "variance": stats.invgamma(shape, scale=rate),
        "mean": stats.t(2 * shape, Y.sum() / 6, np.sqrt(rate / shape / 6)),
    }
    for entry, posterior in exact.items():
        assert stats.kstest(samples.draws[entry].ravel(), posterior.cdf).statistic < 0.025


def joint_levels(blocks):
    draws = sample([*blocks, ConjugateBlock(draw_y)], START | {"_y": Y}, draws=4000).draws
    return {
        "variance": stats.invgamma(3, scale=2).cdf(draws["variance"]),
        "mean": stats.norm.cdf(draws["mean"] / np.sqrt(draws["variance"])),
    }


def test_joint_distribution():
    assert_joint(joint_levels(BLOCKS["metropolis"] + BLOCKS["nuts"]))


def test_joint_distribution_exposes_a_missing_jacobian():
    def wrong(state, y):
        return log_density(state, y) - jnp.log(state["variance"])

    blocks = [ConjugateBlock(draw_mean), MetropolisBlock({"variance": constraints.positive}, wrong)]
    assert max(deviations(joint_levels(blocks)).values()) > 10


def test_a_metropolis_block_finds_a_far_and_narrow_posterior():
    root = np.array([[1e-3, 0.0], [0.09, 0.02]])

    def narrow(state, _):
        return -jnp.sum(jnp.linalg.solve(root, state["x"] - 3) ** 2) / 2

    samples = sample([MetropolisBlock({"x": constraints.real}, narrow)], {"x": np.zeros(2)})
    draws = samples.draws["x"].reshape(-1, 2)
    assert len(draws) < 4000
    white = np.linalg.solve(root, (draws - 3).T)
    np.testing.assert_allclose(white @ white.T / len(draws), np.eye(2), atol=0.25)


def count(key, state, _):
    return {"noise": jax.random.normal(key), "_step": state["_step"] + 1, "big": state["big"] + 1}


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_thinned_entries_are_evenly_spaced_and_bounded(monkeypatch):
    monkeypatch.setattr(gibbs, "_MAX_THINNED_BYTES", 3 * 10 * 800)
    start = {"noise": 0.0, "_step": 0.0, "big": np.zeros(100)}
    samples = sample([ConjugateBlock(count)], start, thinned=["big"], chains=3, draws=70)
    assert list(samples.draws) == ["noise"]
    assert samples.thinned_draws.tolist() == list(range(0, 70, 8))
    assert samples.thinned["big"].shape == (3, 9, 100)
    assert (np.ptp(samples.thinned["big"][..., 0] - samples.thinned_draws)) == 0
    again = sample([ConjugateBlock(count)], start, thinned=["big"], chains=3, draws=70)
    np.testing.assert_array_equal(again.draws["noise"], samples.draws["noise"])


@pytest.mark.parametrize(
    ("block", "error", "message"),
    [
        (draw_mean, TypeError, "ConjugateBlock"),
        (MetropolisBlock({"sd": constraints.positive}, log_density), ValueError, "moves.*'sd'"),
        (
            MetropolisBlock({"mean": constraints.positive}, log_density),
            ValueError,
            "start of 'mean'",
        ),
        (
            MetropolisBlock({"mean": constraints.real}, lambda *_: jnp.nan),
            FloatingPointError,
            "accepted nothing",
        ),
        (ConjugateBlock(draw_y), ValueError, "'_y'.*lacks it"),
        (ConjugateBlock(lambda *_: {"mean": jnp.zeros(2)}), ValueError, r"has shape \(\)"),
        (ConjugateBlock(lambda *_: {"mean": jnp.log(-1.0)}), FloatingPointError, "NaN for 'mean'"),
    ],
)
def test_mistakes_in_blocks_are_named(block, error, message):
    with pytest.raises(error, match=message):
        sample([block])


def test_a_state_with_nothing_to_judge_is_refused():
    with pytest.raises(ValueError, match="Keep at least one"):
        sample([ConjugateBlock(draw_mean)], {"mean": 0.0, "_y": 0.0}, thinned=["mean"])
