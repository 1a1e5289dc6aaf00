from pathlib import Path

import pytest
from hypothesis import settings

import stgp

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real monitoring data, in ../shared/data, are not part of the repository")
    return folder


@pytest.fixture
def table():
    return stgp.data.example_network(stations=6, days=5).dropna().reset_index(drop=True)
