"""Runs that are stopped, resumed and extended give the draws of one that never stopped."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
import zoo
from marks import slow

import stgp
from stgp.inference.runner import Chains
from stgp.workflow.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
QUIET = {"chains": 2, "progress": False}
SHARED = {"formula": "pm10 ~ wind", "coords": ("lon", "lat"), "time": "date"}


def regression(**settings):
    return stgp.Regression(**SHARED | settings)


def assert_same_draws(one, other):
    for group in {*one._tree.children, *other._tree.children} - {"sampler"}:
        xr.testing.assert_equal(one._tree[group].to_dataset(), other._tree[group].to_dataset())


@pytest.fixture
def copies(monkeypatch, tmp_path):
    """Save at every third chance, and keep each checkpoint."""
    found, write, chances = [], Checkpoint.write, iter(range(10**6))

    def write_and_copy(self, tree):
        if self.path.name == "run.nc" and (next(chances) % 3 == 0 or "posterior" in tree):
            write(self, tree)
            found.append(shutil.copy(self.path, tmp_path / f"{len(found)}.nc"))

    monkeypatch.setattr("stgp.inference.journal.SAVE_SECONDS", 0)
    monkeypatch.setattr("stgp.inference.journal.WORK_PER_SAVE", 0)
    monkeypatch.setattr("stgp.inference.gibbs._MAX_THINNED_DRAWS", 10)
    monkeypatch.setattr(Checkpoint, "write", write_and_copy)
    return found


def indicated():
    priors = dict.fromkeys(["urban_time_decay", "urban_space_decay"], 0.1)
    return zoo.build("rural_urban", "pm10 ~ urban", indicator="urban", priors=priors)


@pytest.mark.parametrize(
    ("build", "sampler"),
    [
        (regression, "auto"),
        slow(regression, "nuts"),
        slow(lambda: zoo.build("cube"), "auto"),
        slow(lambda: zoo.build("dnngp", latent=True), "auto"),
        slow(indicated, "auto"),
        slow(lambda: zoo.build("mixture"), "auto"),
        slow(lambda: zoo.build("multi_source", linearize=False), "auto"),
    ],
    ids=["metropolis", "nuts", "cube", "latent", "rural_urban", "mixture", "multi_source"],
)
def test_resumed_and_extended_runs_are_the_unbroken_one(build, sampler, copies, tmp_path):
    model, table = build(), zoo.network().assign(urban=lambda t: 1 * (t["lon"] > 10))
    options = QUIET | {"sampler": sampler, "draws": 70}
    whole = model.fit(table, **options, checkpoint=tmp_path / "run.nc")
    assert len(copies) > 4
    for index in (1, len(copies) // 3, -3, -1):
        assert_same_draws(model.fit(table, **options, checkpoint=copies[index]), whole)
    assert_same_draws(stgp.load(tmp_path / "run.nc"), whole)

    model.fit(table, **options | {"draws": 23}).save(tmp_path / "short.nc")
    assert_same_draws(stgp.load(tmp_path / "short.nc").extend(draws=47, progress=False), whole)


def test_a_run_that_changes_its_sampler_resumes(copies, tmp_path, monkeypatch):
    """With a tiny cap, Metropolis starts again, and its first draws refit the proposal."""
    monkeypatch.setattr("stgp.inference.sampling._FIRST_CAP", 0.2)
    options = QUIET | {"target_ess": 150}
    whole = regression().fit(zoo.network(), **options, checkpoint=tmp_path / "run.nc")
    assert whole.converged
    assert_same_draws(regression().fit(zoo.network(), **options), whole)
    for path in copies[2::2]:
        assert_same_draws(regression().fit(zoo.network(), **options, checkpoint=path), whole)


def test_extending_to_a_higher_target(copies, tmp_path):
    fit = regression().fit(zoo.network(), **QUIET, draws=10)
    longer = fit.extend(target_ess=600, progress=False, checkpoint=tmp_path / "run.nc")
    assert (fit.converged, longer.converged) == (False, True)
    assert longer.summary()["ess_bulk"].min() >= 600
    assert_same_draws(fit.extend(target_ess=600, progress=False, checkpoint=copies[2]), longer)
    with pytest.raises(ValueError, match="has no chains"):
        regression().fit(zoo.network(), **QUIET, sampler="mode").extend()
    with pytest.raises(ValueError, match="saved without their state"):
        stgp.load(Path(__file__).with_name("fixtures") / "dnngp_format_1.nc").extend()


@pytest.fixture
def ctrl_c(monkeypatch):
    """Send SIGINT during the first chunk of kept draws."""
    advance, sent = Chains.advance, []

    def interrupted(self, steps, tick, *, pausing=False):
        if pausing and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        return advance(self, steps, tick, pausing=pausing)

    monkeypatch.setattr(Chains, "advance", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_returns_the_draws_so_far(ctrl_c, tmp_path):
    table, options = zoo.network(), QUIET | {"draws": 400}
    with pytest.warns(stgp.ConvergenceWarning, match="Interrupted after") as caught:
        part = regression().fit(table, **options, checkpoint=tmp_path / "run.nc")
    assert __file__ in [warning.filename for warning in caught]
    assert not part.complete
    assert not part.converged
    assert "INCOMPLETE" in repr(stgp.load(tmp_path / "run.nc"))
    whole, count = regression().fit(table, **options), part._tree["posterior"].sizes["draw"]
    assert whole.complete
    assert_same_draws(part.extend(draws=400 - count, progress=False), whole)
    part.save(tmp_path / "run.nc")
    assert_same_draws(regression().fit(table, **options, checkpoint=tmp_path / "run.nc"), whole)


def test_an_interrupted_fit_is_not_taken_for_a_checkpoint(ctrl_c, tmp_path):
    regression().fit(zoo.network(), **QUIET).save(tmp_path / "part.nc")
    with pytest.raises(ValueError, match=r"Go on with stgp.load\(path\).extend"):
        regression().fit(zoo.network(), **QUIET, checkpoint=tmp_path / "part.nc")


def test_ctrl_c_ends_a_cross_validation(ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        stgp.evaluation.cross_validate(regression(), zoo.network(), fit_options=QUIET)


def test_other_runs_are_refused(copies, tmp_path):
    def own_prior(scale):
        kind = type("Own", (dist.HalfNormal,), {})
        return regression(priors={"nugget": kind(scale)})

    table, path, options = zoo.network(), tmp_path / "run.nc", QUIET | {"draws": 10}
    own_prior(50.0).fit(table, **options, checkpoint=path)
    before, changed = (
        path.read_bytes(),
        table.assign(wind=table["wind"].mask(table.index == 3, 0.5)),
    )
    cases = {
        "other data, or rows in another order: column 'wind'": (own_prior(50.0), changed, {}),
        r"other data, with \d+ readings": (own_prior(50.0), table[5:], {}),
        "another model, a Regression": (zoo.build("dnngp"), table, {}),
        "a different transform": (regression(transform="log"), table, {}),
        "a run with seed=0": (own_prior(50.0), table, {"seed": 1}),
        "column 'date'": (
            own_prior(50.0),
            table.assign(date=table["date"].dt.tz_localize("CET")),
            {},
        ),
        "another model, as the prior of nugget shows": (own_prior(5.0), table, {}),
    }
    for message, (model, data, own) in cases.items():
        with pytest.raises(ValueError, match=message):
            model.fit(data, **options | own, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="holds no draws yet"):
        stgp.load(copies[0])
    (tmp_path / "notes.nc").write_text("mine")
    with pytest.raises(ValueError, match="not a NetCDF file"):
        regression().fit(table, checkpoint=tmp_path / "notes.nc")
    with pytest.raises(FileNotFoundError, match="no folder"):
        regression().fit(table, checkpoint=tmp_path / "absent" / "run.nc")


@pytest.mark.slow
def test_a_changed_program_is_refused(tmp_path):
    def program(width):
        def shifted(data):
            shift = numpyro.sample("shift", dist.Normal(0.0, width))
            data.observe_process(data.kernel(stgp.kernels.Exponential()), mean=shift)

        return stgp.Variant(**SHARED, program=shifted, neighbors=2)

    options = QUIET | {"draws": 10, "checkpoint": tmp_path / "run.nc"}
    fit = program(10.0).fit(zoo.network(), **options)
    assert_same_draws(program(10.0).fit(zoo.network(), **options), fit)
    with pytest.raises(ValueError, match="another model, as its log density shows"):
        program(20.0).fit(zoo.network(), **options)


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    write = Checkpoint.write

    def fill_up(self, tree):
        if "posterior" in tree:
            raise OSError("disk full")
        write(self, tree)

    monkeypatch.setattr(Checkpoint, "write", fill_up)
    with pytest.warns(UserWarning, match="was not renewed: disk full"):
        assert regression().fit(zoo.network(), **QUIET, checkpoint=tmp_path / "run.nc").converged


# It prints each moment that it reaches, and waits there if that is the one at which it is to die.
VICTIM = """
import sys, time, xarray, stgp, zoo
from stgp.inference import journal, runner

journal.SAVE_SECONDS = journal.WORK_PER_SAVE = 0
path, moment, save, run = *sys.argv[1:], xarray.DataTree.to_netcdf, runner.Chains._run

def reach(name):
    if name == moment:
        print(name, flush=True)
        time.sleep(100)

def saving(tree, scratch, **options):
    save(tree, scratch, **options)
    if "posterior" in tree and tree["posterior"].sizes["draw"] > 100:
        scratch.write_bytes(scratch.read_bytes()[:5000]) if moment == "saving" else None
        reach("saving")

def running(chains, most):
    reach("warm-up" if 60 < chains._iteration else "mode")
    reach("sampling" if most > 700 else "")
    return run(chains, most)

xarray.DataTree.to_netcdf, runner.Chains._run = saving, running
model = stgp.Regression("pm10 ~ wind", coords=("lon", "lat"), time="date")
model.fit(zoo.network(), chains=2, draws=800, progress=False, checkpoint=path)
"""


@pytest.mark.slow
@pytest.mark.usefixtures("compiled_alike")
def test_a_process_that_is_killed_resumes_to_the_same_draws(tmp_path):
    """Each victim resumes from the one before it, and this process resumes from each."""
    table, path, options = zoo.network(), tmp_path / "run.nc", QUIET | {"draws": 800}
    whole, sizes = regression().fit(table, **options), []
    for moment in ("mode", "warm-up", "sampling", "saving"):
        command = [sys.executable, "-c", VICTIM, path, moment]
        with subprocess.Popen(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE) as victim:
            assert victim.stdout.readline().decode().strip() == moment
            victim.kill()
        sizes.append(stgp.results.storage.read(path)[0]["sampler"].sizes["byte"])
        copy = shutil.copy(path, tmp_path / f"{moment}.nc")
        assert_same_draws(regression().fit(table, **options, checkpoint=copy), whole)
    assert (np.diff(sizes) > 0).all()
    assert len(list(tmp_path.glob(".*.tmp"))) == 1
    assert_same_draws(regression().fit(table, **options, checkpoint=path), whole)
    assert not list(tmp_path.glob(".*.tmp"))
