"""Every notebook runs in its quick mode, and is stored with its figures."""

import json
import re
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
SOURCE = Path(__file__).parents[2] / "shared" / "data" / "source"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))

# Without the real files, made-up tables with their columns keep the notebooks off the network.
STAND_INS = """
import numpy as np, stgp

def network(start):
    table = stgp.data.example_network(stations=28, days=30)
    table["date"] += np.datetime64(start) - table["date"].min()
    table["station"] = table["cell"] = table.groupby("station").ngroup()
    weather = np.random.default_rng(0).normal([27, 5, 3], 1, (len(table), 3))
    table[["max_temp", "wind", "humidity"]] = weather
    table[["x_m", "y_m"]] = 1000 * stgp.data.lonlat_to_km(table[["lon", "lat"]], dimension=2)
    table = table.assign(x_km=table["x_m"] / 1000 + table.index, y_km=table["y_m"] / 1000)
    return table.assign(ozone=table["pm10"], sqrt_pm10=table["pm10"] ** 0.5, sqrt_ctm=table["wind"])

stgp.datasets.ny_ozone = stgp.datasets.ny_grid = lambda: network("2006-07-01")
stgp.datasets.de_pm10_2005 = stgp.datasets.eu_pm10_day = lambda: network("2005-01-01")
"""


def figures(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def printed(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    return "\n".join(output.get("text", "") for output in outputs)


@pytest.mark.notebook
@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_draws_all_its_figures(name, monkeypatch):
    monkeypatch.setenv("STGP_QUICK", "1")
    monkeypatch.setenv("STGP_DATA", str(SOURCE))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    path, execute = FOLDER / f"{name}.ipynb", runpy.run_path(str(FOLDER / "run.py"))["execute"]
    stored = json.loads(path.read_text(encoding="utf-8"))
    ran = execute(path, "" if SOURCE.is_dir() else STAND_INS)
    assert figures(ran) >= max(figures(stored), 2)
    if SOURCE.is_dir():  # Real data give no false alarm. ArviZ's own warnings name its files.
        alarms = re.findall(
            r"(\S{1,200}):\d+: (?:User|Extrapolation)Warning: (.{0,300})", printed(ran)
        )
        assert not [message for file, message in alarms if "site-packages" not in file]


@pytest.mark.parametrize("name", NAMES)
def test_it_is_stored_whole_and_small(name):
    text = (FOLDER / f"{name}.ipynb").read_text(encoding="utf-8")
    assert figures(json.loads(text)) >= 2
    assert len(text) < 700_000
    assert '"stderr"' not in text  # No fit in it fell short of converging.
