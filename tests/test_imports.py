"""What a new process imports, and that JAX's settings hold in any order."""

import os
import subprocess
import sys

import pytest

import stgp

LOADED = "\nimport sys; print(*sys.modules)"


def run(code, **variables):
    own = ("PJRT_NPROC", "XLA_FLAGS", "JAX_NUM_CPU_DEVICES", "JAX_ENABLE_X64")
    inherited = {k: v for k, v in os.environ.items() if k not in own} | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=inherited | variables, text=True).split()


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["fit", "--help"], ["fit"]])
def test_help_imports_no_numerical_library(words):
    code = f"""
import contextlib, runpy, sys
sys.argv[1:] = {words}
with contextlib.suppress(SystemExit):
    runpy.run_module("stgp")"""
    loaded = set(run(code + LOADED))
    assert "stgp.cli.arguments" in loaded
    assert not loaded & {"jax", "numpy", "pandas", "scipy"}


def test_a_model_imports_only_what_it_needs():
    loaded = set(run("import stgp; stgp.DNNGP('y ~ x', coords=('a', 'b'), time='t')" + LOADED))
    others = (
        "scipy.stats scipy.signal scipy.interpolate matplotlib pooch rdata openpyxl arviz blackjax"
    )
    others += " geopandas pyproj rasterio shapely"
    own = "cli datasets evaluation plots simulate models.baselines models.cube models.mixture"
    own += " models.multi_source models.rural_urban"
    assert "stgp.models.dnngp" in loaded
    assert not loaded & {"scoringrules", *others.split(), *(f"stgp.{n}" for n in own.split())}


@pytest.mark.parametrize(
    "start",
    [
        "import stgp, jax",
        "import jax, stgp",
        "import stgp, importlib.util; importlib.util.find_spec('jax'); import jax.scipy.linalg",
    ],
)
def test_the_settings_hold_in_any_order(start):
    code = f"""{start}
import os
print(jax.numpy.ones(1).dtype, jax.device_count(), "PJRT_NPROC" in os.environ)
print("JAX_ENABLE_X64" in os.environ, type(jax.__loader__).__name__)"""
    devices = str(min(stgp._runtime.usable_cores(), 8))
    assert run(code) == ["float64", devices, "True", "False", "SourceFileLoader"]


@pytest.mark.parametrize(("switch", "expected"), [("enable", "True"), ("disable", "False")])
def test_the_garbage_collector_is_left_as_it_was(switch, expected):
    code = f"import gc, stgp; gc.{switch}(); stgp.read_table; print(gc.isenabled())"
    assert run(code) == [expected]


def test_threads_can_be_the_first_to_use_every_name():
    code = """
import pickle, stgp
from concurrent.futures import ThreadPoolExecutor
names = [*stgp.__all__, "engine", "models", "results", "workflow"]
print(set(names) <= set(dir(stgp)))
with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda name: getattr(stgp, name), names))
from stgp.models import *
from stgp import *
print(pickle.loads(pickle.dumps(DNNGP)) is stgp.models.dnngp.DNNGP, Fit is stgp.results.Fit)"""
    assert run(code) == ["True"] * 3


@pytest.mark.parametrize("name", ["absent", "__main__", "models.dnngp"])
def test_other_names_are_absent(name):
    with pytest.raises(AttributeError, match="module 'stgp' has no attribute"):
        getattr(stgp, name)
