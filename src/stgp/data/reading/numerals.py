"""Numbers as they are written: with decimal commas, thousands marks, or "<" before a limit."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

EXACT_POINT = "\u066b"
"""Stands for the point in a workbook's own numbers, which follow no convention of its text."""

_BELOW = r"(?:<=?|\u2264)\s*"
_SIGN, _POWER, _GAPS = r"[-+\u2212]?", r"(?:[eE][-+]?\d+)?", " '\u2019\u00a0\u202f"


def _written(point: str, other: str) -> str:
    point += EXACT_POINT
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)"
    return rf"(?:{_BELOW})?{_SIGN}(?:{whole}(?:[{point}]\d*)?|[{point}]\d+){_POWER}"


_FORMS = {".": re.compile(_written(".", ","), re.A), ",": re.compile(_written(",", "."), re.A)}
NUMERAL = re.compile(f"{_FORMS['.'].pattern}|{_FORMS[','].pattern}", re.A)


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Return each decimal mark that some numeral proves, with an example. 1,234 proves none."""
    found: dict[str, str] = {}
    for text in texts:
        point, comma = (form.fullmatch(text) is not None for form in _FORMS.values())
        if point != comma:
            found.setdefault("." if point else ",", text)
    return found


def usual_decimal(table: pd.DataFrame, separator: str | None) -> str | None:
    """Return the decimal mark for columns that do not show one, if the rest of the file does.

    The result "points" means that a point is decimal, but that a comma would still be ambiguous.
    """
    marks: set[str] = set()
    for _, column in table.head(1000).items():
        texts = [value.strip() for value in column if isinstance(value, str)]
        if sum(NUMERAL.fullmatch(text) is not None for text in texts) >= len(texts) / 2:
            marks |= set(marks_shown(texts))
    if separator in (None, ",") or (separator != ";" and not marks):  # Points are decimal there.
        return "." if marks == {"."} else "points"
    return marks.pop() if len(marks) == 1 else None


def choose_decimal(
    name: str, texts: list[str], given: str | None, usual: str | None, notes: list[str]
) -> str:
    shown = marks_shown(texts)
    if len(shown) > 1 or (given and shown and given not in shown):
        examples = " and ".join(map(repr, shown.values()))
        problem = "with different decimal marks" if len(shown) > 1 else f"but decimal={given!r}"
        raise ValueError(f"Column {name!r} holds {examples}, {problem}. Make them agree.")
    if given or shown:
        return given or next(iter(shown))
    if usual in (".", ","):
        if grouped := [text for text in texts if ("," if usual == "." else ".") in text]:
            notes.append(
                f"In column {name!r}, {grouped[0]!r} is read as a whole number, since other "
                f"columns have the decimal mark {usual!r}. If so, pass decimal={usual!r}."
            )
        return usual
    for text in texts:
        if "," in text or ("." in text and usual is None):
            raise ValueError(
                f"Column {name!r} holds {text!r}, whose mark may set off decimals or thousands. "
                "Say which mark is decimal, with decimal=',' or decimal='.'."
            )
    return "."


def parse(texts: list[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, as integers if all are written so, and whether each is a limit."""
    dropped = "<=\u2264\t" + _GAPS + ("," if decimal == "." else ".")
    table = str.maketrans(f"\u2212{decimal}{EXACT_POINT}", "-..", dropped)
    plain = [text.translate(table) for text in texts]
    whole = all(len(text) < 19 and text.lstrip("+-").isdigit() for text in plain)
    values = np.array([int(t) if whole else float(t) for t in plain], int if whole else float)
    return values, np.array([text[0] in "<\u2264" for text in texts], bool)
