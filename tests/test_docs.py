"""The manual's examples run, and its reference and its tables are whole."""

import re
import runpy
from pathlib import Path

import pytest
from public import public_names

ROOT = Path(__file__).parents[1]
RUNNER = runpy.run_path(str(ROOT / "docs" / "run.py"))
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_every_example_runs(page, monkeypatch, request):
    text = PAGES[page]
    if re.search(r"datasets\.\w+\(", text):
        monkeypatch.setenv("STGP_DATA", str(request.getfixturevalue("shared_data") / "source"))
    assert RUNNER["run"](ROOT / page) == text.count("```python") + text.count("```sh\nstgp ")


def test_renewing_a_page_stores_what_it_prints_and_draws(tmp_path):
    code = "from matplotlib import pyplot\npyplot.plot([0, 1])\nprint(6 * 7)\n"
    text = f"```python\n{code}```\n\n```text\nstale\n```\n\n![A line](line.png)\n"
    (page := tmp_path / "page.md").write_text(text)
    RUNNER["run"](page, renew=True)
    assert page.read_text() == text.replace("stale", "42")
    assert (tmp_path / "line.png").exists()
    page.write_text(text.replace("pyplot.plot([0, 1])\n", ""))
    with pytest.raises(ValueError, match="draws nothing"):
        RUNNER["run"](page)


def test_the_reference_has_every_public_name():
    listed = set()
    for path in (ROOT / "docs" / "api").glob("*.rst"):
        for part in path.read_text(encoding="utf-8").split(".. currentmodule:: ")[1:]:
            names = re.findall(r"^\.\. (?:auto\w+|py:data):: (\w+)", part, re.MULTILINE)
            listed |= {f"{part.split()[0]}.{name}" for name in names}
    assert set(public_names()) - listed == {"stgp.__version__", "stgp.inference.ConvergenceWarning"}


def test_the_page_on_programs_names_every_step():
    steps = [name for name in vars(public_names()["stgp.VariantData"]) if name[0] != "_"]
    assert not [name for name in steps if f"`{name}(" not in PAGES["docs/variants.md"]]


def test_every_image_is_shown():
    shown = {name for text in PAGES.values() for name in re.findall(r"images/([\w.-]+)\)", text)}
    assert shown == {path.name for path in (ROOT / "docs" / "images").iterdir()}


def test_the_tables_are_those_of_the_benchmarks_results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    tables = runpy.run_path(str(ROOT / "benchmarks" / "tables.py"))
    for page in tables["PAGES"]:
        assert tables["rewritten"](page) == page.read_text(encoding="utf-8")
    shown = set(re.findall(r"<!-- table: (\w+)", PAGES["docs/benchmarks.md"])) - {"machines"}
    assert shown == {path.stem for path in (ROOT / "benchmarks" / "results").iterdir()}
