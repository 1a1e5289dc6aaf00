"""Find the line of column names among a file's first rows, below any title."""

import itertools
import re
from collections.abc import Iterable

from stgp.data.reading.dates import is_date
from stgp.data.reading.delimited import Rows
from stgp.data.reading.layout import Layout, filled, is_rule
from stgp.data.reading.numerals import EXACT_POINT, NUMERAL

_FRACTION = re.compile(rf"-?\d+[.,{EXACT_POINT}]\d+")


def find_header(rows: Rows, notes: list[str]) -> int:
    """Choose the fullest row of words above the data, or else the first full row."""
    layout = Layout(list(rows.values()))
    # The NASA Ames and ICARTT formats count their lines of preamble, not always rightly.
    if stated := re.fullmatch(r"(\d+)[, ]+1001\b.*", " ".join(rows.get(1, ())).strip()):
        own = [n for n, row in rows.items() if len(row) >= layout.width and layout.is_names(row)]
        if own:
            return int(stated[1]) if int(stated[1]) in own else own[-1]
    counts = {line: filled(row) for line, row in rows.items() if not is_rule(row)} or {min(rows): 1}
    if any(count == layout.width and layout.is_names(rows[n]) for n, count in counts.items()):
        counts = {line: count for line, count in counts.items() if count <= layout.width}
    wide = [line for line in counts if counts[line] > max(counts.values()) / 2]
    wide = [line for line in wide if len(rows[line]) >= layout.width - 1] or wide
    above = list(itertools.takewhile(lambda line: not layout.is_data(rows[line]), wide))
    words = [line for line in above if not layout.has_value(rows[line])]
    named = next((line for line in wide[:-1] if layout.is_names(rows[line])), None)
    full = [line for line in wide if named and line < named and counts[line] >= counts[named]]
    are_numbers = all(NUMERAL.fullmatch(c.strip()) for n in full for c in rows[n] if c.strip())
    if named and named not in above and are_numbers:
        # A preamble may have numbers, such as each column's factor.
        skipped = [n for n in wide if n < named and len(rows[n]) >= layout.width and n not in above]
        if skipped := [line for line in skipped if layout.is_data(rows[line])]:
            notes.append(
                f"Line {named} is taken for the column names, and the numbers above it, in "
                f"{describe_lines(skipped)}, are left out. If that is wrong, pass header=."
            )
        return named
    if len(above) == len(wide) or not words:  # No values at all, or names that are dates or codes.
        first = [cell.strip() for cell in rows[wide[0]]]
        dated = is_date(first[0]) and layout.is_data(first)
        if dated or all(map(NUMERAL.fullmatch, first)) or any(map(_FRACTION.fullmatch, first)):
            raise ValueError(
                f"Line {wide[0]} holds numbers, and no names. If the file has none, pass "
                "header=False. If it was split wrongly, name the character between cells with "
                "separator=."
            )
        return wide[0]
    units = next((line for line in words[1:] if layout.is_units(rows[line])), max(words) + 1)
    words = [line for line in words if line < units]
    best = [line for line in words if counts[line] == max(counts[other] for other in words)]
    if len(best) > 1 and any(best[-2] < line < best[-1] for line in rows):
        best = best[-1:] if layout.is_names(rows[best[-1]]) else best
    if len(best) > 1 and not is_translation(rows[best[-2]], rows[best[-1]], layout):
        raise ValueError(
            f"Lines {best[-2]} and {best[-1]} could both hold the column names. Choose with "
            "header=."
        )
    return best[-2:][0]


def is_translation(one: list[str], other: list[str], layout: Layout) -> bool:
    """Whether two rows are the names in two languages. Those share a word, such as Latitude."""
    pairs = zip(one, other, strict=False)
    shared = any(a.strip() and a.strip().lower() == b.strip().lower() for a, b in pairs)
    return shared and layout.is_names(one) and layout.is_names(other)


def describe_lines(numbers: Iterable[int]) -> str:
    lines = list(numbers)
    if len(lines) > 6:
        return f"{len(lines):,} lines from {lines[0]} to {lines[-1]}"
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))}"
