from pathlib import Path

import jax
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import stgp
from stgp._runtime import release_compiled_code

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The test processes already fill the cores."""
    with threadpool_limits(1, "blas"):
        yield


def pytest_runtest_setup(item):
    """Most tests spend their time compiling, so only those marked `optimized` get fast code."""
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
