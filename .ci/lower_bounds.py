"""Print each dependency in pyproject.toml pinned to its lower bound, as requirements for pip."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
for requirement in tomllib.loads(text)["project"]["dependencies"]:
    if not (found := re.match(r"([\w.-]+)>=([\d.]+)(,|$)", requirement)):
        raise SystemExit(f"Write the dependency {requirement!r} with its lower bound: name>=1.2.")
    print(f"{found[1]}=={found[2]}")
