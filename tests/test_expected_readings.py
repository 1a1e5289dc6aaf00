"""kind="mean" against integrals, and against the mean of many new readings."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fixtures.programs import varying_slope
from marks import slow
from scipy import integrate, stats

import stgp
from stgp.cli import main
from stgp.engine.expectation import expected_reading
from stgp.kernels import Gneiting
from stgp.results.draws import whole_draws

FIXTURES = Path(__file__).with_name("fixtures")
BACK = {None: lambda x: x, "log": np.exp, "sqrt": lambda x: np.maximum(x, 0) ** 2}
RNG = np.random.default_rng(5)
TABLE = pd.DataFrame(RNG.random((40, 2)), columns=["x", "y"])
TABLE = TABLE.assign(t=np.arange(40) % 4, v=RNG.lognormal(-1, 1, 40), n=1 + np.arange(40) % 5)
PLACES = {"coords": ("x", "y"), "time": "t"}
QUICK = {"chains": 1, "draws": 100, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")


@pytest.mark.parametrize(
    ("own", "exact", "transform"),
    [
        (dist.Normal(0.3, 0.8), stats.norm(0.3, 0.8), "log"),
        (dist.Normal(-0.3, 0.8), stats.norm(-0.3, 0.8), "sqrt"),
        (dist.StudentT(2.6, 0.4, 0.7), stats.t(2.6, 0.4, 0.7), "sqrt"),
        (dist.Laplace(1.0, 0.4), stats.laplace(1, 0.4), "log"),
        slow(dist.Gamma(0.7, 2.0), stats.gamma(0.7, scale=0.5), "sqrt"),
        slow(dist.Uniform(-1.0, 2.0), stats.uniform(-1, 3), "log"),
        slow(
            dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()),
            stats.lognorm(1),
            None,
        ),
    ],
)
def test_the_mean_matches_an_integral(own, exact, transform):
    ends = np.clip(exact.support(), -20, 40) if transform == "log" else exact.support()
    wanted = integrate.quad(lambda x: BACK[transform](x) * exact.pdf(x), *ends)[0]
    np.testing.assert_allclose(expected_reading(own.expand([2]), transform), wanted, rtol=2e-3)


@pytest.mark.parametrize(
    ("own", "transform"),
    [
        (dist.StudentT(30.0, 0.0, 0.1), "log"),
        (dist.StudentT(2.0), "sqrt"),
        slow(dist.Laplace(0.0, 1.2), "log"),
        slow(dist.NegativeBinomial2(1.5, 2.0), "log"),
        slow(dist.HalfCauchy(1.0), "sqrt"),
    ],
)
def test_a_mean_that_does_not_exist_is_not_made_up(own, transform):
    assert not np.isfinite(expected_reading(own.expand([2]), transform)).any()


def assert_mean_of_readings(fit, new, draws=3000):
    """The kinds share their field, so only the errors have to average out."""
    reading, mean, latent = (
        fit.predict(new, kind=kind, draws=draws, progress=False).draws.to_numpy()
        for kind in ("response", "mean", "latent")
    )
    errors = reading - mean
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / draws**0.5).all()
    assert abs(errors.mean()) < 4 * errors.std() / errors.size**0.5
    return mean, latent


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_regression_and_its_cohort(transform, tmp_path):
    model = stgp.Regression("v ~ 1", **PLACES, transform=transform, priors={"nugget": 0.6})
    fit = model.fit(TABLE, **QUICK)
    mean, latent = assert_mean_of_readings(fit, TABLE[:4])
    if transform == "log":
        np.testing.assert_allclose(mean, latent * np.exp(0.3))
    people = pd.DataFrame({"person": [1], "x": 0.5, "y": 0.5, "start": 0, "end": 3})
    for options, wanted in (({"kind": "mean"}, mean), ({}, latent)):
        found = fit.cohort(people, progress=False, **options).draws
        assert float(found.mean()) == pytest.approx(wanted.mean())
    fit.save(tmp_path / "fit.nc")
    TABLE.to_csv(tmp_path / "new.csv", index=False)
    files = [str(tmp_path / name) for name in ("fit.nc", "new.csv", "out.csv")]
    main(["predict", *files[:2], "-o", files[2], "--kind", "mean", "-q"])
    np.testing.assert_allclose(pd.read_csv(files[2])["mean"], mean.mean())


def laplace(data):
    data.observe(dist.Laplace(data.regression(), 0.08 * data["n"]))


KERNEL = Gneiting(0.3, 2.0, 1.0, 0.5)
FIELD = {"kernel": KERNEL, "priors": {"nugget": 0.6}}
STUDENT = {"nugget": 0.3, "degrees_of_freedom": 6.0}
CUBE = dict.fromkeys(["regional_variance", "temporal_variance", "interaction_variance"], 0.1)
CUBE |= {"local_variance": 0.05, "nugget": 0.5, "local_spread": 0.1, "nugget_spread": 0.4}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "own"),
    [
        (stgp.ExactGP, FIELD),
        (stgp.PredictiveProcess, FIELD | {"knots": (2, 2, 2)}),
        (stgp.Variant, {"program": laplace, "columns": ["n"]}),
        (stgp.MarkovCube, {"regions": (2, 1), "priors": CUBE}),
        (
            stgp.DNNGP,
            {"kernel": KERNEL, "neighbors": 2, "family": "student_t", "priors": STUDENT}
            | {"transform": "sqrt"},
        ),
    ],
)
def test_models_with_large_errors(kind, own):
    fit = kind("v ~ 1", **PLACES | {"transform": "log"} | own).fit(TABLE, **QUICK)
    mean, latent = assert_mean_of_readings(fit, TABLE[:5].assign(t=[0, 1, 2, 3, 4]), draws=4000)
    assert mean.mean() > 1.05 * latent.mean()
    if kind is stgp.Variant:
        np.testing.assert_allclose(mean / latent * (1 - (0.08 * np.arange(1, 6)) ** 2), 1, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["dnngp", "rural_urban", "mixture", "cube", "multi_source", "variant"]
)
def test_saved_fits_add_their_own_noise_variance(name):
    fit = stgp.load(FIXTURES / f"{name}_format_3.nc", program=varying_slope)
    new = pd.DataFrame(json.loads((FIXTURES / f"{name}_format_3.json").read_text())["new"])
    mean, latent = assert_mean_of_readings(fit, new, draws=150)
    if name != "cube":
        nugget = fit._trained.select(*whole_draws(fit._tree, 150))[0]["nugget"][:, None]
        added = 2 * np.log(mean / latent) if name == "multi_source" else mean - latent
        wanted = nugget / np.asarray(new.get("count", 1))
        assert np.median(abs(added / wanted - 1), axis=0).max() < 1e-6


def test_a_student_t_under_the_log_is_refused():
    model = stgp.DNNGP("v ~ 1", **PLACES, transform="log", family="student_t")
    with pytest.raises(ValueError, match=r"no mean.*kind='latent'"):
        model._form(model._encode(TABLE, None)).check_rows(TABLE, "mean")


def test_counts_have_their_expected_count():
    assert expected_reading(dist.Poisson(jnp.array([0.5, 3.0])), None).tolist() == [0.5, 3.0]
