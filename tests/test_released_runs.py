"""Runs of the release 0ec9b55, whose models have since been rebuilt on the engine."""

import shutil

import numpy as np
import pytest
from fixtures.make_released_runs import FOLDER, NAMES, OPTIONS, model, table, varying_slope

import stgp
from stgp.inference import journal
from stgp.results import storage
from stgp.results.arviz import arrays_of

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")

FEW = {"draws": 5, "progress": False}
QUICK = ("rural_urban", "predictive_process")


def moments(fit):
    """Take the decays' logarithms, since their tails are too heavy for a short run's sd."""
    summary = fit.summary()
    for name, draws in arrays_of(fit._tree, "posterior").items():
        if name in summary.index and name.endswith("decay"):
            summary.loc[name, ["mean", "sd"]] = np.log(draws).mean(), np.log(draws).std()
    return summary


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in NAMES]
)
def test_a_killed_run_and_a_finished_fit_go_on_with_the_same_density(name, tmp_path, monkeypatch):
    heights, height = {}, journal._log_density

    def noting(target, position):
        return heights.setdefault(position.tobytes(), height(target, position))

    monkeypatch.setattr(journal, "_log_density", noting)
    path = shutil.copy(FOLDER / f"{name}_killed.nc", tmp_path)
    kept = arrays_of(storage.read(path)[0], "posterior")
    resumed = model(name).fit(table(name), **OPTIONS, checkpoint=path)
    finished = stgp.load(FOLDER / f"{name}_finished.nc", program=varying_slope)
    *_, mode = stgp.results.bookmarks.Run.of(finished._tree).modes
    assert heights[mode.position.tobytes()] == pytest.approx(mode.log_density, abs=1e-8)

    extended, summary = finished.extend(draws=150, progress=False), moments(finished)
    for fit, before in ((resumed, kept), (extended, arrays_of(finished._tree, "posterior"))):
        draws = arrays_of(fit._tree, "posterior")
        assert draws.keys() == before.keys()
        for site, array in before.items():
            assert array.shape[1] < draws[site].shape[1]
            np.testing.assert_array_equal(draws[site][:, : array.shape[1]], array)
        error = summary["sd"] * (4 / np.sqrt(summary["ess_bulk"]))
        assert (abs(moments(fit)["mean"] - summary["mean"]) < error).all()
    assert np.isfinite(extended.predict(table(name)[:3], kind="latent", **FEW).draws).all()


def test_a_papers_variant_saves_the_arguments_that_its_checkpoints_have():
    variant = stgp.DNNGP("v ~ 1", coords=("x", "y"), time="t").as_variant()
    assert variant._saved_arguments()["inherited"] == {
        "solvers": ("vecchia",),
        "neighbor_sets": "auto",
        "sphere": True,
        "daily": False,
        "mixture": False,
    }
