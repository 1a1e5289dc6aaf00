"""Cut a formula's text without looking inside its brackets, strings and quoted names."""

import re

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_BRACKET = re.compile(rf"{_QUOTED}|([(\[{{])|([)\]}}])")
_PIECE = re.compile(rf"{_QUOTED}|([(\[{{])|([)\]}}])|(.)", re.DOTALL)


def closing(text: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += bool(match[1]) - bool(match[2])
        if depth == 0:
            return match.end()
    raise ValueError(
        f"Cannot read the formula {text!r}: a bracket that is left open is not allowed. Close the "
        f"one at character {start + 1}."
    )


def split(text: str, signs: str) -> list[tuple[str, str]]:
    """Cut at any of the `signs`. Return each piece with the sign before it, or "" for the first."""
    pieces, depth, sign, start = [], 0, "", 0
    for match in _PIECE.finditer(text):
        depth += bool(match[1]) - bool(match[2])
        if depth == 0 and match[3] and match[3] in signs:
            pieces.append((sign, text[start : match.start()]))
            sign, start = match[3], match.end()
    return [*pieces, (sign, text[start:])]
