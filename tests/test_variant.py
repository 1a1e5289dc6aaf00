"""Users' own programs, against dense algebra and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import stgp
from stgp.kernels import Exponential, Gneiting, StationEffect, TemporalExponential

RNG = np.random.default_rng(0)
BOTH = pd.DataFrame(np.repeat(RNG.random((7, 2)), 4, axis=0), columns=["x", "y"])
BOTH = BOTH.assign(t=np.tile(np.arange(4.0), 7), z=RNG.normal(size=28), v=RNG.normal(size=28))
TRAIN, NEW = BOTH[:22], BOTH[22:]
SETTINGS = {"coords": ("x", "y"), "time": "t", "columns": ["z"], "neighbors": 30}
DISTANCE, LAG = cdist(BOTH[["x", "y"]], BOTH[["x", "y"]]), cdist(BOTH[["t"]], BOTH[["t"]])
PRIORS = {"Intercept": dist.Normal(0.5, 1.0)}


def integrated(data):
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 0.5))
    kernel = Exponential(0.7, 2.0) * TemporalExponential(1.0, 0.5) + StationEffect(0.3)
    slope = data.kernel(Exponential(None, 1.0, name="slope"))
    data.observe_process(
        kernel, nugget=noise, mean=data["z"], varying={"slope": (data["z"], slope)}
    )


def latent(data):
    slope = data.field("slope", Exponential(0.4, 1.0))
    field = data.field("field", Exponential(0.7, 2.0) * TemporalExponential(1.0, 0.5))
    mean = data.regression() + data.field("own", StationEffect(0.3)) + field
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 0.5))
    data.observe(dist.Normal(mean + (1 + slope) * data["z"], jnp.sqrt(noise)))


def assert_matches_quadrature(fit):
    prior = 1 + 0.7 * np.exp(-2 * DISTANCE - 0.5 * LAG) + 0.3 * (DISTANCE == 0)
    prior += 0.4 * np.exp(-DISTANCE) * np.outer(BOTH["z"], BOTH["z"])
    noises, mean = np.exp(np.linspace(-3.5, 1.5, 41)), 0.5 + BOTH["z"].to_numpy()
    heights, firsts, seconds = [], [], []
    for noise in noises:
        joint = prior + noise * np.eye(28)
        heights.append(stats.multivariate_normal.pdf(TRAIN["v"], mean[:22], joint[:22, :22]))
        gain = np.linalg.solve(joint[:22, :22], joint[:22, 22:]).T
        firsts.append(mean[22:] + gain @ (TRAIN["v"] - mean[:22]))
        seconds.append(joint[22:, 22:] - gain @ joint[:22, 22:] + np.outer(firsts[-1], firsts[-1]))
    weights = heights * stats.norm.pdf(np.log(noises), -1, 0.5)
    first, second = (np.average(m, axis=0, weights=weights) for m in (firsts, seconds))
    covariance, found = second - np.outer(first, first), fit.summary().loc["noise"]
    assert abs(found["mean"] - np.average(noises, weights=weights)) < 0.2 * found["sd"]
    draws, sd = fit.predict(NEW, draws=2000, progress=False).draws, np.diag(covariance) ** 0.5
    assert (abs(draws.mean("draw") - first) < 0.13 * sd).all()
    assert (abs(np.cov(draws.T) - covariance) < 0.15 * np.outer(sd, sd)).all()


@pytest.mark.slow
def test_a_varying_coefficient_is_integrated_out_and_saved(tmp_path):
    priors = PRIORS | {"slope_variance": 0.4}
    fit = stgp.Variant("v ~ 1", **SETTINGS, priors=priors, program=integrated).fit(TRAIN)
    fit.save(tmp_path / "fit.nc")
    assert_matches_quadrature(stgp.load(tmp_path / "fit.nc", program=integrated))
    with pytest.raises(ValueError, match=r"program=integrated"):
        stgp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"Pass the program that was fitted"):
        stgp.load(
            tmp_path / "fit.nc", program=lambda d: (d.field("f", StationEffect(1.0)), integrated(d))
        )


@pytest.mark.slow
def test_latent_fields_give_the_same_posterior():
    fit = stgp.Variant("v ~ 1", **SETTINGS, priors=PRIORS, program=latent).fit(
        TRAIN, sampler="nuts"
    )
    assert_matches_quadrature(fit)
    with pytest.raises(ValueError, match="cross_validate"):
        fit.criteria(draws=2)


def observed(step):
    def program(data):
        step(data)
        data.observe_process(data.kernel(Gneiting()))

    return program


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda data: None, "has to end with"),
        (lambda data: data.observe(dist.Normal()), "ignores the formula"),
        (lambda data: data.observe_process(Gneiting()), "through data.kernel"),
        (observed(lambda data: numpyro.param("b", 0.1)), "would never move"),
        (lambda d: d.observe(dist.Poisson(jnp.exp(d.regression()))), "'v' lies outside .* 22 rows"),
        (observed(lambda data: data["wind"]), r"List it in Variant\(columns"),
        (observed(lambda data: data.kernel(Exponential())), "name 'space_decay' twice"),
        (observed(lambda data: numpyro.sample("e", dist.Normal(data.times))), "for each row"),
        (observed(lambda data: numpyro.sample("_e", dist.Normal())), "underscore"),
    ],
)
def test_programs_that_could_not_predict_are_refused(program, message):
    with pytest.raises((ValueError, KeyError), match=message):
        stgp.Variant("v ~ 1", **SETTINGS, program=program).fit(TRAIN)


def test_the_models_priors_overrule_the_programs():
    def program(data):
        data.observe(dist.Normal(data.regression() + numpyro.sample("a", dist.Normal()), 1e-9))

    for prior, mean, sd in ((3.0, 3, 0), (dist.Normal(-2.0, 0.1), -2, 0.1)):
        model = stgp.Variant(
            "v ~ 1", **SETTINGS, program=program, priors={"a": prior, "Intercept": 0}
        )
        y = model.prior_predictive(TRAIN, progress=False)["prior_predictive"]["y"]
        assert (float(y.mean()), float(y.std())) == pytest.approx((mean, sd), abs=0.03)
    with pytest.raises(ValueError, match=r"unknown names \['b'\]"):
        stgp.Variant("v ~ 1", **SETTINGS, program=program, priors={"b": 1}).fit(TRAIN)
