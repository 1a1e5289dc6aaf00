"""Nothing that follows the sampling loses its draws."""

import os
import re
import subprocess
import sys
from collections.abc import Callable

import equinox as eqx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import zoo

import stgp
from stgp.cli import main
from stgp.kernels import Exponential, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
PLACES = {"coords": ("lon", "lat")}
QUICK = {"chains": 2, "draws": 20, "progress": False}
COMMAND = "fit table.csv --formula pm10~wind --coords lon lat --model regression --chains 2 -q -o"
ODD = ["chain", "draw", "term", "a/b", "a.b", "draw_", "pair/μ_dim_0", "..", "nul\0", "/", "file"]


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    zoo.network().to_csv("table.csv", index=False)


@pytest.fixture
def _no_sampling(monkeypatch):
    monkeypatch.setattr("stgp.inference.journal.Journal.start_clock", None)


def fail(*_, **__):
    raise OSError("No space left on device")


def odd_names(data):
    with numpyro.handlers.scope(prefix="pair"):
        mean = data.regression()
        sd = numpyro.sample("sd", dist.LogNormal(2.0, 0.1))
        numpyro.deterministic("μ", sd * np.array([1.0, 2.0]))
    for number, name in enumerate(ODD):
        numpyro.deterministic(name, sd + number)
    with numpyro.handlers.scope(prefix="readings"):
        data.observe(dist.Normal(mean, sd))


def test_sites_of_any_name_are_saved_and_extended():
    model = stgp.Variant("pm10 ~ 1", **PLACES, program=odd_names)
    fit = model.fit(zoo.network(), **QUICK, checkpoint="run.nc")
    longer = stgp.load("run.nc", program=odd_names).extend(draws=5, progress=False)
    for one in (fit, longer):
        means = one.summary()["mean"]
        np.testing.assert_allclose(means[ODD] - means["pair/sd"], range(len(ODD)), atol=1e-9)
        assert means["pair/μ[1]"] == pytest.approx(2 * means["pair/sd"])
        posterior = one.idata.posterior
        np.testing.assert_allclose(posterior["a.b"] - posterior["pair.sd"], ODD.index("a.b"))
    assert longer.predict(zoo.network()[:2], draws=5, progress=False).draws.shape == (5, 2)


def scoped_process(data):
    with numpyro.handlers.scope(prefix="outer"):
        slope = data.kernel(Exponential(name="NO2/NOx"))
        varying = {"term": (data["wind"], slope)}
        data.observe_process(data.kernel(Exponential()), varying=varying)


@pytest.mark.slow
def test_kernels_and_fields_of_any_name_predict_after_loading():
    own = {"program": scoped_process, "columns": ["wind"], "priors": {"nugget": 9.0}}
    model, table = stgp.Variant("pm10 ~ 1", **PLACES, **own, neighbors=2), zoo.network()
    fit = model.fit(table, **QUICK, sampler="mode")
    fit.save("fit.nc")
    loaded = stgp.load("fit.nc", program=scoped_process)
    assert {"NO2/NOx_variance", "variance"} < set(loaded.summary().index)
    first, second = (one.predict(table[:3], draws=4, progress=False) for one in (fit, loaded))
    np.testing.assert_allclose(first.draws, second.draws)
    assert "NO2.NOx_variance" in model.prior_predictive(table, draws=2, progress=False)["prior"]


def hidden_field(data):
    data.observe(dist.Normal(data.regression() + data.field("_f", Exponential(1.0, 1.0))))


@pytest.mark.usefixtures("_no_sampling")
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (stgp.ExactGP, {"kernel": Exponential(name="_own")}),
        (stgp.DNNGP, {"kernel": Mixture([Exponential(), Exponential()], ["_wind"])}),
        (stgp.Variant, {"program": hidden_field}),
    ],
)
def test_names_that_would_not_be_kept_are_refused_first(kind, settings):
    table = zoo.network().rename(columns={"wind": "_wind"})
    with pytest.raises(ValueError, match="underscore"):
        kind("pm10 ~ 1", **PLACES, **settings).fit(table, **QUICK)


class Shaped(Exponential):
    shape: Callable = eqx.field(static=True, default=abs)


@pytest.mark.usefixtures("_no_sampling")
@pytest.mark.filterwarnings("error")
def test_a_setting_that_cannot_be_saved_is_pointed_out_first():
    with pytest.raises(UserWarning, match=r"cannot be saved.*abs"):
        stgp.ExactGP("pm10 ~ 1", **PLACES, kernel=Shaped()).fit(zoo.network(), **QUICK)


@pytest.mark.usefixtures("_no_sampling")
@pytest.mark.filterwarnings("error")
def test_a_column_that_cannot_be_read_back_is_pointed_out_first():
    table = zoo.network().rename(columns={"wind": ("wind", 10)})
    model = stgp.Variant("pm10 ~ 1", **PLACES, program=odd_names, columns=[("wind", 10)])
    with pytest.raises(UserWarning, match="cannot be saved and opened"):
        model.fit(table, **QUICK)


@pytest.mark.parametrize("step", ["workflow.fitting.to_tree", "inference.collecting.diagnose"])
def test_draws_are_kept_if_a_later_step_fails(step, monkeypatch):
    model = stgp.Regression("pm10 ~ wind", **PLACES)
    expected = model.fit(zoo.network(), **QUICK).idata.posterior
    monkeypatch.setattr(f"stgp.{step}", fail)
    with pytest.raises(RuntimeError, match="No space left") as caught:
        model.fit(zoo.network(), **QUICK)
    with np.load(re.search(r"kept in (.*\.npz)", str(caught.value))[1]) as kept:
        for name in ("coefficients", "nugget"):
            np.testing.assert_array_equal(kept[name], expected[name])
    monkeypatch.setattr("zipfile.ZipFile", fail)
    with pytest.raises(RuntimeError, match="attribute draws") as caught:
        model.fit(zoo.network(), **QUICK)
    np.testing.assert_array_equal(caught.value.draws["nugget"], expected["nugget"])


@pytest.mark.usefixtures("_no_sampling")
def test_the_command_tries_its_output_first(capsys, tmp_path):
    (tmp_path / "fit.nc").symlink_to("table.csv/fit.nc")  # Not even root can write that.
    assert main([*COMMAND.split(), "fit.nc"]) == 2
    assert "cannot be written" in capsys.readouterr().err


@pytest.mark.parametrize("anywhere", [False, True])
def test_the_command_keeps_a_fit_that_it_cannot_save(anywhere, monkeypatch, capsys, tmp_path):
    save = stgp.Fit.save
    monkeypatch.setattr(
        stgp.Fit, "save", lambda f, p: fail() if anywhere or p.name == "fit.nc" else save(f, p)
    )
    (tmp_path / "fit.nc").write_text("earlier")
    assert main([*COMMAND.split(), "fit.nc", "--draws", "20"]) == 2
    path = re.search(r"kept in (.*\.(nc|npz))\.", capsys.readouterr().err)[1]
    with np.load(path) if anywhere else stgp.load(path).idata.posterior as kept:
        assert kept["nugget"].shape == (2, 20)
    assert (tmp_path / "fit.nc").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_the_command_needs_no_home(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL"))}
    settings["HOME"] = str(tmp_path / "table.csv")  # No folder can be made in a file.
    command = [sys.executable, "-m", "stgp", *COMMAND.split(), "fit.nc"]
    subprocess.run(command, env=settings, check=True, timeout=200)
    assert stgp.load("fit.nc").converged
