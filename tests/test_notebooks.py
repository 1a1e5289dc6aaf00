"""Every notebook runs whole on small data, and is stored fit to be a page of the manual."""

import json
import os
import re
import runpy
from pathlib import Path

import pytest
from conftest import OLD_EMITTERS

FOLDER = Path(__file__).parents[1] / "notebooks"
SOURCE = Path(__file__).parents[2] / "shared" / "data" / "source"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def figures(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def printed(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    return "\n".join(output.get("text", "") for output in outputs)


@pytest.mark.notebook
@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_draws_all_its_figures(name, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    monkeypatch.setenv("STGP_DATA", str(SOURCE))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if OLD_EMITTERS:
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false", prepend=" ")
    path, execute = FOLDER / f"{name}.ipynb", runpy.run_path(str(FOLDER / "run.py"))["execute"]
    stored = json.loads(path.read_text(encoding="utf-8"))
    steps = ["use_stand_ins"] * (not SOURCE.is_dir()) + ["shrink_data", "shorten_runs"]
    calls = "".join(f"notebook_prelude.{step}()\n" for step in steps)
    ran = execute(path, f"import notebook_prelude\n{calls}")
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
    assert "NOT converged" not in text


@pytest.mark.parametrize("name", NAMES)
def test_it_has_one_title(name):
    cells = json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    prose = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    title, *sections = re.findall(r"^(#+) ", prose, re.MULTILINE)
    assert (title, set(sections)) == ("#", {"##"})
