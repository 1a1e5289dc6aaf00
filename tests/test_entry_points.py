"""Fits in single precision, after much compiling, and with verdicts of earlier releases."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import zoo

import stgp
from stgp import _runtime
from stgp.results import storage

FIXTURE = Path(__file__).with_name("fixtures") / "dnngp_format_1.nc"
PLACES = {"coords": ("lon", "lat")}


def test_single_precision_is_named():
    fit = stgp.load(FIXTURE)
    table = fit._trained.encoder.table
    calls = [
        lambda: stgp.load(FIXTURE),
        lambda: fit.model.fit(table),
        lambda: fit.model.prior_predictive(table),
        lambda: fit.predict(table),
        lambda: zoo.build("rural_urban").search_decays(table, table, {"space_decay": [1.0]}),
        lambda: zoo.build("multi_source").compare_candidates(table),
        *(fit.criteria, fit.residuals, fit.posterior_predictive, fit.idata_for_loo, fit.extend),
    ]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
            call()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
@pytest.mark.slow
def test_compiled_code_is_released_before_the_memory_maps_run_out(tmp_path, monkeypatch):
    def maps():
        return len(_runtime._MAPS.read_bytes().splitlines())

    kept = [jax.jit(lambda x, k=k: x * k + 1) for k in range(40)]
    for function in kept:
        function(np.ones(3))
    before, limit = maps(), tmp_path / "limit"
    monkeypatch.setattr(_runtime, "_MAP_LIMIT", limit)
    for allowed, released in ((4 * before, False), (before, True)):
        limit.write_text(f"{allowed}\n")
        stgp.load(FIXTURE)
        assert (maps() < before - len(kept)) == released


def test_an_earlier_fit_that_diverged_is_not_converged(tmp_path):
    tree, *rest = storage.read(FIXTURE)
    tree["posterior"].attrs["converged"] = 1
    for count, converged in ((0, True), (20, False)):
        stats = tree["sample_stats"].to_dataset()
        tree["sample_stats"] = stats.assign(diverging=stats["draw"] < count)
        storage.write(tmp_path / "fit.nc", tree, *rest)
        assert stgp.load(tmp_path / "fit.nc").converged == converged


@pytest.mark.slow
def test_a_kernel_of_any_name_is_cross_validated():
    kernel = stgp.kernels.Exponential(name="a/b")
    model = stgp.DNNGP("pm10 ~ 1", **PLACES, kernel=kernel, neighbors=2)
    own = {"folds": 2, "refit": False, "fit_options": {"sampler": "mode"}, "progress": False}
    result = stgp.evaluation.cross_validate(model, zoo.network(), draws=10, **own)
    assert np.isfinite(result["mean"]).all()
