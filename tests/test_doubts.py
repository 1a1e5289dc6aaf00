"""A fit that was warned of is not called converged, and a singular kernel is named."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from marks import slow

import stgp
from stgp.inference import NutsBlock, find_mode, sample_gibbs, sample_posterior
from stgp.inference.mode import Laplace
from stgp.kernels import Kernel, Matern, Parameter
from stgp.results import storage

QUICK = {"chains": 2, "target_ess": 50, "progress": False}
PLANE = {"coords": ("x", "y")}


def cliff(x):
    """Trajectories diverge at it, and the chains mix well all the same."""
    return jnp.where(x > 1.0, -1e5, 0.0)


def walled():
    numpyro.factor("cliff", cliff(numpyro.sample("x", dist.Normal())))


@pytest.mark.parametrize("how", ["gibbs", slow("nuts")])
def test_divergences_alone_end_convergence(how):
    block = NutsBlock({"x": dist.constraints.real}, lambda s, _: cliff(s["x"]) - s["x"] ** 2 / 2)
    with pytest.warns(stgp.ConvergenceWarning) as caught:
        samples = (
            sample_gibbs([block], {"x": 0.0}, **QUICK)
            if how == "gibbs"
            else sample_posterior(walled, sampler="nuts", **QUICK)
        )
    said = [str(one.message) for one in caught if one.category is stgp.ConvergenceWarning]
    assert ["diverged" in message for message in said] == [True]
    assert not samples.converged


def test_a_rival_mode_outlasts_extending_saving_and_resuming(monkeypatch, tmp_path):
    def with_rival(target, starts, progress):
        mode = stgp.inference.search.approximate(target, starts[0], None, progress)
        modes = [(mode, 1.0), (Laplace(mode.position + 50, mode.root), 0.5)]
        monkeypatch.setattr("stgp.inference.search.find_modes", lambda *_: modes)
        return stgp.inference.search.approximate_best(target, starts, progress)

    def doubted(call):
        with pytest.warns(stgp.ConvergenceWarning, match="second mode") as caught:
            fit = call()
        assert [one.filename for one in caught if one.category is stgp.ConvergenceWarning] == [
            __file__
        ]
        assert fit.summary()["r_hat"].max() <= 1.01
        assert not fit.converged
        return fit

    monkeypatch.setattr("stgp.engine.search.approximate_best", with_rival)
    model, path = stgp.Regression("pm10 ~ wind", coords=("lon", "lat")), tmp_path / "run.nc"
    doubted(lambda: model.fit(zoo.network(), checkpoint=path, **QUICK))
    assert not stgp.load(path).converged
    doubted(lambda: stgp.load(path).extend(target_ess=300, progress=False))
    tree, *rest = storage.read(path)
    tree["posterior"].attrs["converged"] = 1  # As the first release wrote it.
    storage.write(path, tree, *rest)
    doubted(lambda: model.fit(zoo.network(), checkpoint=path, **QUICK))


class Bell(Kernel):
    variance: Parameter = None
    space_decay: Parameter = None

    def evaluate(self, distance, lag):
        return self.variance * jnp.exp(-((self.space_decay * distance) ** 2) / 2)


def smooth(size=120):
    x, y = np.random.default_rng(3).random((2, size))
    return pd.DataFrame({"x": x, "y": y, "v": np.cos(2 * x) * y})


def process(data):
    data.observe_process(data.kernel(Bell()), nugget=0.0)


def field(data):
    data.observe(dist.Normal(data.regression() + data.field("f", data.kernel(Bell())), 1e-7))


def bell(kind, nugget, **settings):
    return kind("v ~ 1", **PLANE, kernel=Bell(), priors={"nugget": nugget}, **settings)


@pytest.mark.parametrize(
    "model",
    [
        bell(stgp.ExactGP, 1e-14),
        slow(bell(stgp.DNNGP, 1e-15)),
        slow(bell(stgp.DNNGP, 1e-11, latent=True)),
        slow(stgp.Variant("v ~ 1", **PLANE, program=process)),
        slow(stgp.Variant("v ~ 1", **PLANE, program=field)),
    ],
)
def test_a_singular_kernel_is_named_before_sampling(model, monkeypatch):
    monkeypatch.setattr("stgp.inference.runner.Chains.advance", None)
    with pytest.raises(ValueError, match=r"kernel Bell is (numerically )?singular.*nugget"):
        model.fit(smooth(), **QUICK)


@pytest.mark.parametrize("kernel", [Matern(smoothness=1.5), slow(Bell())])
def test_a_sound_kernel_without_noise_interpolates(kernel):
    table, nugget = smooth(60), 1e-7 * isinstance(kernel, Bell)
    model = stgp.ExactGP("v ~ 1", **PLANE, kernel=kernel, priors={"nugget": nugget})
    fit = model.fit(table[3:], sampler="mode", **QUICK)
    with warnings.catch_warnings(action="ignore", category=stgp.ExtrapolationWarning):
        found = fit.predict(table[:3], draws=20, progress=False).summary()["mean"]
    np.testing.assert_allclose(found, table["v"][:3], atol=0.03)


def test_a_rough_density_without_a_kernel_is_left_alone():
    def program():
        x = numpyro.sample("x", dist.Normal(3.0))
        numpyro.factor("rough", jnp.mod(jnp.round(x * 1e13), 7.0) / 20)

    assert find_mode(program)["x"] == pytest.approx(3.0, abs=1.0)
