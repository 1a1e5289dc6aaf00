"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import re
from pathlib import Path

import pytest
from marks import slow
from matplotlib import pyplot

import stgp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "name",
    [
        "api",
        "architecture",
        "tables",
        "long-runs",
        *map(slow, ("exposure", "gis", "priors", "variants", "terms")),
        *map(slow, ("downscaler", "trend-basis", "multi-pollutant")),
    ],
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    pyplot.close("all")
    assert names["model"]._repr_html_()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = {name: getattr(stgp, name) for name in stgp.__all__}
    names = [n for name, member in members.items() for n in getattr(member, "__all__", [name])]
    names += [name for kind in (stgp.Fit, stgp.Prediction) for name in vars(kind) if name[0] != "_"]
    assert not [name for name in names if f"`{name}`" not in text]
    steps = (ROOT / "docs" / "variants.md").read_text(encoding="utf-8")
    assert not [
        name for name in vars(stgp.VariantData) if name[0] != "_" and f"`{name}(" not in steps
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
