import os
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler
from threadpoolctl import threadpool_limits

import stgp
from stgp._runtime import release_compiled_code
from stgp.solvers.native import library

# Tests must not write to the user's own cache, and nor must the processes that they start.
os.environ["STGP_CACHE"] = "off"

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# On JAX 0.10, XLA's older emitters take a third off the work of compiling.
OLD_EMITTERS = jax.__version_info__[:2] == (0, 10)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The test processes already fill the cores."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session", autouse=True)
def _old_emitters_unless_optimized():
    """XLA reads its flags once, so they cannot change from test to test."""
    usual = compiler.get_compile_options

    def get_compile_options(*arguments, **keywords):
        options = usual(*arguments, **keywords)
        if jax.config.values["jax_disable_most_optimizations"]:
            options.env_option_overrides += [("xla_cpu_use_fusion_emitters", False)]
        return options

    with pytest.MonkeyPatch.context() as patch:
        if OLD_EMITTERS:
            patch.setattr(compiler, "get_compile_options", get_compile_options)
        yield


@pytest.fixture
def compiled_alike(monkeypatch):
    """Make new processes compile as this one does, since rounding depends on that."""
    jax.clear_caches()
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if OLD_EMITTERS:
        flags = os.environ.get("XLA_FLAGS", "")
        monkeypatch.setenv("XLA_FLAGS", f"--xla_cpu_use_fusion_emitters=false {flags}")


@pytest.fixture
def without_core(monkeypatch):
    """Take the JAX path. Its plans have other shapes, so no compiled code is shared."""
    monkeypatch.setattr(library, "core", lambda: library.Core(None, "a test turns it off"))


@pytest.fixture
def with_core():
    if not library.in_use():
        assert not os.environ.get("STGP_NEEDS_CORE"), library.core().note
        pytest.skip(f"the native core is not in use, since {library.core().note}")


@pytest.fixture(params=["with_core", "without_core"])
def either_path(request):
    request.getfixturevalue(request.param)


@pytest.fixture
def untabulated(monkeypatch):
    """Give plans no table, however few their separations are."""
    for name in ("tabulate_pairs", "tabulate_whole"):
        monkeypatch.setattr(f"stgp.solvers.vecchia.plan.{name}", lambda *_: None)


def pytest_runtest_setup(item):
    """Most tests spend their time compiling, so only those marked `optimized` get a user's code."""
    jax.config.update("jax_disable_most_optimizations", not item.get_closest_marker("optimized"))
    release_compiled_code()


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real monitoring data, in ../shared/data, are not part of the repository")
    return folder


@pytest.fixture
def table():
    return stgp.data.example_network(stations=6, days=5).dropna().reset_index(drop=True)


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. A warning is an error, unless `warnings` says otherwise."""

    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(action=options.pop("warnings", "error")):
            return stgp.read_table(path, **options)

    return read
