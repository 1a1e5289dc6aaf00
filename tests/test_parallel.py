"""Several processes, executors and GPUs give what one process gives."""

import functools
import json
import multiprocessing
import os
import socket
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import zoo

import stgp
from stgp.evaluation import cross_validate
from stgp.inference import evaluator, runner
from stgp.solvers.compiling import Effort

FIXTURES = Path(__file__).with_name("fixtures")

PROCESS = """
import json, sys
import stgp, jax, numpy as np, pandas as pd
from stgp.distributions import Vecchia, VecchiaRegression

number, count, address, folder = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]
if count > 1:
    jax.distributed.initialize(address, count, number, coordinator_bind_address=address)
rng = np.random.default_rng(0)
places = rng.random((1100, 2))
y = np.sin(6 * places).sum(axis=1) + rng.normal(0, 0.3, len(places))

def density(theta, plan):
    errors = Vecchia(stgp.kernels.Exponential(*theta[:2]), plan, nugget=theta[2])
    return VecchiaRegression(errors, places).log_prob(y)

plan = stgp.solvers.vecchia_plan(places, neighbors=3)
value, gradient = jax.jit(jax.value_and_grad(density))(np.array([1.0, 3.0, 0.1]), plan)
table = pd.DataFrame({"a": places[:, 0], "b": places[:, 1], "y": y})
found = {"devices": plan.devices, "density": [float(value), *np.asarray(gradient).tolist()]}
options = {"chains": 2, "target_ess": 100, "progress": False}
model = stgp.DNNGP("y ~ 1", coords=("a", "b"), neighbors=3)
fit = model.fit(table, **options, checkpoint=f"{folder}/{count}.nc")
found["fit"] = [fit.converged, *fit.summary()["mean"]]
found["predicted"] = fit.predict(table[:3], draws=5, progress=False).summary()["mean"].tolist()

def draw(key, state, data):
    return {"x": data + jax.random.normal(key)}

blocks = [stgp.inference.ConjugateBlock(draw)]  # Here the chains are shared out, and not the rows.
samples = stgp.inference.sample_gibbs(blocks, {"x": 0.0}, np.ones(()), **options)
found["gibbs"] = samples.draws["x"].mean(axis=1).tolist()
print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("compiled_alike")
def test_two_processes_give_what_one_gives(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}
    commands = [
        [sys.executable, "-c", PROCESS, *ids, address, tmp_path] for ids in ("01", "02", "12")
    ]
    processes = [subprocess.Popen(c, env=settings, stdout=subprocess.PIPE) for c in commands]
    try:
        alone, *pair = (
            json.loads(p.communicate(timeout=300)[0].splitlines()[-1]) for p in processes
        )
    finally:
        for process in processes:
            process.kill()
    assert pair[0] == pair[1]
    assert (alone["devices"], pair[0]["devices"]) == (1, 2)
    assert pair[0]["density"] == pytest.approx(alone["density"], rel=1e-9)
    assert pair[0]["gibbs"] == pytest.approx(alone["gibbs"], rel=1e-9)
    assert pair[0]["fit"][0]
    assert pair[0]["fit"] == pytest.approx(alone["fit"], rel=0.1, abs=0.1)
    assert stgp.load(tmp_path / "2.nc").converged


def validated(executor, **options):
    model = stgp.DNNGP(
        "pm10 ~ 1", coords=("lon", "lat"), kernel=stgp.kernels.Exponential(), neighbors=2
    )
    own = {"folds": 2, "draws": 20, "fit_options": {"chains": 2, "target_ess": 100}}
    table = zoo.network().fillna(20.0)
    return cross_validate(model, table, **own, **options, executor=executor, progress=False)


def streamed(executor):
    fit = stgp.load(FIXTURES / "dnngp_format_1.nc")
    new = fit._trained.encoder.table[:30]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stgp.results.fit._STORED_CELLS", 10)
        patch.setattr("stgp.workflow.streaming._BATCH_CELLS", 320)
        prediction = fit.predict(new, draws=20, executor=executor, progress=False)
        assert "when they are needed" in repr(prediction)
        return prediction.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("compiled_alike")
def test_a_dask_cluster_gives_the_serial_result():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        found = validated(executor), streamed(executor)
        with pytest.raises(TypeError, match="get_executor"):
            validated(client)
    for one, serial in zip(found, (validated(None), streamed(None)), strict=True):
        pd.testing.assert_frame_equal(one, serial, rtol=1e-9)


@pytest.mark.slow
def test_threads_give_the_serial_result():
    with ThreadPoolExecutor(8) as pool:
        for refit in (True, False):
            found, serial = (validated(executor, refit=refit) for executor in (pool, None))
            pd.testing.assert_frame_equal(found, serial, rtol=1e-9)
        pd.testing.assert_frame_equal(streamed(pool), streamed(None), rtol=1e-9)


def test_forked_processes_are_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        validated(pool)


class _Lowered(Exception):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "sampler"),
    [
        ("dnngp", {}, "auto"),
        ("dnngp", {}, "nuts"),
        ("dnngp", {"latent": True}, "auto"),
        ("dnngp", {"time": None, "neighbor_sets": "blocks"}, "auto"),
        ("rural_urban", {}, "auto"),
        ("mixture", {}, "auto"),
        ("cube", {}, "auto"),
        ("multi_source", {}, "auto"),
        ("multi_source", {"linearize": False}, "auto"),
    ],
)
def test_each_sampling_step_lowers_for_cuda(name, settings, sampler, monkeypatch, without_core):
    """The chains' own compiled function is exported, laid out as for a GPU."""

    def export(real, *arguments):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        chunk = jax.jit(lambda arrays: jax.tree.leaves(real(*eqx.combine(arrays, rest))))
        raise _Lowered(jax.export.export(chunk, platforms=["cuda"])(arrays).mlir_module())

    def skip_search(journal, target, *_):
        size = sum(int(np.prod(shape)) for _, shape in target.layout)
        return stgp.inference.journal.Mode(np.zeros(size), 0.1 * np.eye(size), np.zeros(()))

    for module in (
        "inference.runner",
        "inference.evaluator",
        "solvers.vecchia.chunks",
        "solvers.vecchia.triangular",
    ):
        monkeypatch.setattr(f"stgp.{module}.on_cpu", lambda: False)
    monkeypatch.setattr("stgp.inference.journal.Journal.mode", skip_search)
    for module, function in ((runner, "_run_batch"), (evaluator, "_evaluate_rows")):
        exporting = functools.partial(export, getattr(module, function)(Effort.FULL))
        monkeypatch.setattr(module, function, lambda _, own=exporting: own)
    with pytest.raises(_Lowered) as caught:
        stgp._runtime.run_alone(
            lambda: zoo.build(name, **settings).fit(zoo.network(), sampler=sampler)
        )
    assert "stablehlo.while" in str(caught.value)
    assert not [
        word for word in ("callback", "lapack") if word in str(caught.value).split("#loc")[-1]
    ]
