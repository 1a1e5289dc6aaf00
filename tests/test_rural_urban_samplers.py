"""The rural/urban model's samplers: against each other, known posteriors and the joint."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from geweke import assert_joint, deviations
from reference import PLACE, covariance, frame
from scipy import special, stats

import stgp
from stgp.inference import ConjugateBlock, sample_gibbs
from stgp.inference.progress import Progress
from stgp.models.rural_urban import blocks, indicator

DECAYS = {"space_decay": 2.0, "time_decay": 0.5, "urban_space_decay": 5.0, "urban_time_decay": 1.5}
COEFFICIENTS = {"Intercept": dist.Normal(1.0, 0.5), "z": dist.Normal(0.0, 0.4)}
VARIANCES = {
    "variance": dist.LogNormal(-1.0, 0.7),
    "urban_variance": dist.LogNormal(-0.5, 0.7),
    "nugget": dist.LogNormal(-1.0, 0.7),
}
MODEL = stgp.RuralUrban(
    "v ~ z", **PLACE, weight="w", count="n", priors=COEFFICIENTS | DECAYS | VARIANCES
)


def small_table():
    """Four sites, one of weight 0, at uneven times, with missing cells and unequal counts."""
    rng = np.random.default_rng(0)
    moment, site = np.divmod(rng.permutation(16)[:13], 4)
    table = frame(rng.random((4, 2))[site], np.array([0.0, 1.0, 1.5, 4.0])[moment])
    return table.assign(w=np.array([0.0, 1.5, 0.5, 1.0])[site], n=rng.integers(1, 4, 13))


def draw_readings(key, state, data):
    complete_key, extra_key = jax.random.split(key)
    sd, shape = jnp.sqrt(state["nugget"]), data.share.shape
    complete = blocks.signal(state, data) + sd * jax.random.normal(complete_key, shape)
    extra = jnp.sqrt(jnp.where(data.share > 0, 1 / data.share - 1, 0.0))
    # The sampler's own step then draws the complete values again.
    return {"_y": complete + sd * extra * jax.random.normal(extra_key, shape)}


def watch(key, state, data):
    """Keep the largest principal component of each field, standardised."""
    pairs = list(zip(data.spectra, state["_unit_fields"], strict=True))
    return {"largest": jnp.array([s.rotate(u)[-1, -1] / s.values[-1, -1] ** 0.5 for s, u in pairs])}


def joint_levels():
    gibbs = MODEL._form(MODEL._encode(small_table(), None)).problem("gibbs", Progress(False)).target
    *steps, last = gibbs.blocks
    steps += [ConjugateBlock(draw_readings), last, ConjugateBlock(watch)]
    start = gibbs.start | {"largest": np.zeros(2)}
    draws = sample_gibbs(steps, start, gibbs.data, draws=5000, progress=False).draws
    levels = {
        k: stats.lognorm(p.scale, scale=np.exp(p.loc)).cdf(draws[k]) for k, p in VARIANCES.items()
    }
    for index, (name, prior) in enumerate(COEFFICIENTS.items()):
        levels[name] = stats.norm(prior.loc, prior.scale).cdf(draws["coefficients"][..., index])
        levels[f"field {index}"] = stats.norm.cdf(draws["largest"][..., index])
    return levels


@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_gibbs_keeps_the_joint_distribution():
    assert_joint(joint_levels())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
def test_the_joint_test_sees_the_appendixs_missing_half(monkeypatch):
    def doubled(state, data):
        residuals, field, nugget = blocks._marginal(0, state, data)
        return blocks.log_density(0, state, data) - jnp.sum(residuals**2 / (field + nugget)) / 2

    monkeypatch.setattr(blocks, "_DENSITY", [doubled, blocks._DENSITY[1]])
    assert max(deviations(joint_levels()).values()) > 8


@pytest.fixture(scope="module")
def dense_posterior():
    """Weigh draws from the prior by the dense likelihood. Return the means and sds."""
    table, rng = small_table(), np.random.default_rng(1)
    points, design = (table[["x", "y"]], table["t"].to_numpy()), np.c_[np.ones(13), table["z"]]
    parts = [
        covariance(lambda h, u: np.exp(-2 * h - 0.5 * u), *points),
        covariance(lambda h, u: np.exp(-5 * h - 1.5 * u), *points)
        * np.outer(table["w"], table["w"]),
        np.diag(1 / table["n"]),
    ]
    logs = np.column_stack([rng.normal(p.loc, p.scale, 40_000) for p in VARIANCES.values()])
    cross, residuals = design * [0.25, 0.16], table["v"].to_numpy() - 1
    precision = np.linalg.inv(np.tensordot(np.exp(logs), parts, 1) + cross @ design.T)
    weight = special.softmax(
        (np.linalg.slogdet(precision)[1] - precision @ residuals @ residuals) / 2
    )
    values = np.column_stack([[1, 0] + precision @ residuals @ cross, logs])
    within = np.append(
        [0.25, 0.16] - weight @ (cross * (precision @ cross)).sum(axis=1), np.zeros(3)
    )
    return weight @ values, np.sqrt(weight @ (values - weight @ values) ** 2 + within)


@pytest.mark.parametrize("sampler", ["gibbs", "metropolis"])
def test_gibbs_and_the_collapsed_sampler_give_the_dense_posterior(sampler, dense_posterior):
    fit = MODEL.fit(small_table(), sampler=sampler, target_ess=3000, progress=False)
    posterior, (mean, sd) = fit.idata["posterior"], dense_posterior
    draws = np.dstack([posterior["coefficients"], *(np.log(posterior[k]) for k in VARIANCES)])
    assert (fit.sampler, fit.converged) == (sampler, True)
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - mean) < 0.08 * sd)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.06)


def test_the_clipped_field_matches_rejection_sampling():
    coords = np.array([[0, 0], [0.2, 0], [0.5, 0.4], [0.55, 0.4], [0.3, 0.2]])  # The last is new.
    weight, sign = np.array([0.1, 0.3, 0.9, 0.6, 0.4]), np.array([-1.0, -1.0, 1.0, -1.0])
    priors = dist.Normal(0.0, 1.0), dist.Normal(0.0, 2.0), dist.LogNormal(1.0, 1.0)
    named = dict(zip(indicator.PARAMETERS, priors, strict=True))
    sites = indicator.Sites(coords[:4], weight[:4], sign, named, {})
    gibbs = indicator.build_gibbs(sites)
    start = {name: np.asarray(value) for name, value in gibbs.start.items()}
    draws = sample_gibbs(gibbs.blocks, start, sites, target_ess=3000, progress=False).draws
    draws = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    new, keys = (
        indicator.NewSites(coords[:4], coords[4:]),
        jax.random.split(jax.random.key(0), len(draws[indicator.FIELD])),
    )
    urban = jax.jit(jax.vmap(lambda k, v: indicator.draw_indicator(k, v, sites, new, weight[4:])))(
        keys, draws
    )
    found = pd.DataFrame(
        np.column_stack([*(draws[name] for name in (*named, indicator.FIELD)), urban])
    )
    found[2] = np.log(found[2])

    rng = np.random.default_rng(0)
    values = rng.normal([0, 0, 1], [1, 2, 1], (300_000, 3))
    distance = covariance(lambda h, u: h, coords, np.zeros(5))
    roots = np.linalg.cholesky(np.exp(-np.exp(values[:, 2, None, None]) * distance))
    field = (
        values[:, :1] + values[:, 1:2] * weight + (roots @ rng.normal(size=(300_000, 5, 1)))[..., 0]
    )
    exact = np.column_stack([values, field[:, :4], field[:, 4] > 0])[
        (field[:, :4] * sign > 0).all(axis=1)
    ]
    assert np.all(np.abs(found.mean() - exact.mean(axis=0)) < 0.08 * exact.std(axis=0))
    np.testing.assert_allclose(found.std(), exact.std(axis=0), rtol=0.08)
