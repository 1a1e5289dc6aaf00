"""Give each column a tidy name of its own."""

import collections
from collections.abc import Iterable

from stgp.data.reading.cells import tidy
from stgp.data.reading.numerals import EXACT_POINT


def tidy_names(found: Iterable[object], preferred: list[str], notes: list[str]) -> list[str]:
    """Put names in lower case, or as `preferred`. Names that differ only in case keep it."""
    names = [" ".join(tidy(str(name)).replace(EXACT_POINT, ".").split()) for name in found]
    names = [name or f"column_{number}" for number, name in enumerate(names, start=1)]
    names = _distinct(names, notes)
    counts = collections.Counter(name.lower() for name in names)
    preferred = [*(f"{name}_censored" for name in preferred), *preferred]
    spelling = {name.lower(): name for name in preferred}
    return [n if counts[n.lower()] > 1 else spelling.get(n.lower(), n.lower()) for n in names]


def _distinct(names: list[str], notes: list[str]) -> list[str]:
    """Name a repeated "status" after the column that it follows, or else number it."""
    counts, owner, owned = collections.Counter(names), "", []
    for name in names:
        owner = name if counts[name] == 1 else owner
        owned.append(name if counts[name] == 1 else owner and f"{owner} {name}")
    if all(owned) and len(set(owned)) == len(owned):
        return owned
    result: list[str] = []
    taken, seen = set(names), collections.Counter[str]()
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name}_{seen[name]}" in taken:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    renamed = [new.lower() for old, new in zip(names, result, strict=True) if old != new]
    notes.append(
        f"Several columns have the same name. The later ones are now {renamed[:8]}. Any "
        "titles above them, such as stations' names, are not read."
    )
    return result
