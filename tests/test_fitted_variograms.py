"""A fit's variogram comes from its own coefficients, where the readings are not linear in them."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from fixtures.programs import varying_slope
from marks import slow
from numpyro.distributions import StudentT

import stgp
from stgp.evaluation import variogram
from stgp.evaluation.variograms import _simulate
from stgp.kernels import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
FIXTURES = Path(__file__).with_name("fixtures")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((300, 3)), columns=["x", "y", "z"])
LINEAR = 4 + 3 * TABLE["z"].to_numpy()
NOISE = 0.09
FAINT = {"coords": ("x", "y"), "kernel": Exponential(1e-4, 5.0), "neighbors": 2}


def fitted_and_seen(model, table, **options):
    fit = model.fit(table, chains=2, progress=False, **options)
    found = variogram(fit, lags=0, bins=1, max_distance=2, draws=100, progress=False).iloc[0]
    return found["fitted"], found["semivariance"]


@pytest.mark.parametrize("slope", [{}, slow({"z": StudentT(3.0, 0.0, 10.0)})])
def test_on_the_square_root_scale_it_is_the_noise(slope):
    table = TABLE.assign(v=np.random.default_rng(1).normal(LINEAR, NOISE**0.5) ** 2)
    priors = {"nugget": NOISE} | slope
    model = stgp.Regression("v ~ z", coords=("x", "y"), transform="sqrt", priors=priors)
    assert fitted_and_seen(model, table)[0] == pytest.approx(NOISE, rel=0.04)


@pytest.mark.slow
def test_censored_readings_are_simulated_alike():
    values = np.random.default_rng(2).normal(LINEAR, NOISE**0.5, (200, len(TABLE)))
    table = TABLE.assign(v=np.maximum(values[0], 5), below=values[0] < 5)
    model = stgp.DNNGP("v ~ z", **FAINT, censored="below", priors={"nugget": NOISE})
    squares = np.polyfit(TABLE["z"], np.maximum(values, 5).T, 1, full=True)[1]
    expected = squares.mean() / (len(TABLE) - 1)
    assert fitted_and_seen(model, table, draws=50)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_counts_have_the_noise_of_their_rates():
    table = TABLE.assign(v=np.random.default_rng(3).poisson(np.exp(LINEAR)))
    model = stgp.DNNGP("v ~ z", **FAINT, family="poisson")
    expected = np.exp(-LINEAR).mean() + 1e-4  # The variance of the logarithm, and the field's.
    assert fitted_and_seen(model, table, draws=50)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "name", ["dnngp", *map(slow, ["rural_urban", "mixture", "cube", "multi_source", "variant"])]
)
def test_every_model_simulates_near_its_readings(name):
    """The coefficients' prior alone is five times as wide as the readings."""
    fit = stgp.load(FIXTURES / f"{name}_format_4.nc", program=varying_slope)
    reading, _, used = fit._trained.form.grouping
    y, simulated = fit._trained.encoder.y[used], _simulate(fit, 40, 0, False)[:, reading][:, used]
    assert np.sqrt(np.mean((simulated - y) ** 2)) < 2.5 * y.std()


def test_a_fixed_coefficient_stays_beside_held_ones():
    priors = {"nugget": 1e-12, "z": 3.0}
    model = stgp.Regression("v ~ z + x", coords=("x", "y"), priors=priors)
    trained = model._train(model._encode(TABLE.assign(v=np.sin(9 * LINEAR)), None))
    given = {"coefficients": np.array([[4.0, 0.0], [-1.0, 2.0]])}
    y = trained.simulate(2, jax.random.key(0), given, lambda: None)[1]
    np.testing.assert_allclose(y, [LINEAR, LINEAR - 5 + 2 * TABLE["x"]], atol=1e-4)
