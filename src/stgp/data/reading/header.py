"""Find the column names among a file's rows, below any title."""

import collections
import itertools
import re

import numpy as np
import pandas as pd

from stgp.data.reading.cells import BLANK
from stgp.data.reading.dates import is_date
from stgp.data.reading.delimited import Rows
from stgp.data.reading.numerals import EXACT_POINT, NUMERAL

_SAMPLE = 200  # Rows
_FRACTION = re.compile(rf"-?\d+[.,{EXACT_POINT}]\d+")


def below_header(rows: Rows, header: int | None, notes: list[str]) -> pd.DataFrame:
    """Return the cells as text, indexed by their line numbers."""
    if not rows:
        raise ValueError("It is empty.")
    header = _find(dict(itertools.islice(rows.items(), _SAMPLE))) if header is None else header
    if header not in rows:
        raise ValueError(f"Line {header!r} is empty. Count the header's line from 1.")
    names = _trimmed(rows[header])
    body = {line: row for line, row in rows.items() if line > header}
    while body and len(names) > 2 and _is_remark(body[last := next(reversed(body))]):
        notes.append(
            f"Line {last} is taken for a footnote or a total, and left out: {body.pop(last)[0]!r}."
        )
    if not body:
        raise ValueError(f"There are no rows below the column names in line {header}.")
    for line, row in body.items():
        if len(row) != len(names):
            if len(row) < len(names) or len(_trimmed(row)) > len(names):
                raise ValueError(
                    f"Line {line} has {len(row)} cells, but line {header} names {len(names)} "
                    "columns. Mend that line, or name the line of column names with header=."
                )
            body[line] = row[: len(names)]
    cells = np.array(list(body.values()), object)
    used = [bool(name.strip() or "".join(cells[:, i]).strip()) for i, name in enumerate(names)]
    return pd.DataFrame(cells[:, used], list(body), np.array(names, object)[used], dtype=object)


def _find(rows: Rows) -> int:
    """Choose the fullest row of words above the data, or else the first full row."""
    filled = {line: sum(bool(cell.strip()) for cell in row) for line, row in rows.items()}
    width = collections.Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    wide = [line for line in rows if filled[line] > max(filled.values()) / 2]
    wide = [line for line in wide if len(rows[line]) >= width - 1] or wide
    words = list(itertools.takewhile(lambda line: not any(map(_is_value, rows[line])), wide))
    if len(words) == len(wide) or not words:  # No values at all, or names that are dates or codes.
        first = [cell.strip() for cell in rows[wide[0]]]
        if all(map(NUMERAL.fullmatch, first)) or any(map(_FRACTION.fullmatch, first)):
            raise ValueError(
                f"Line {wide[0]} holds numbers, and no names. Add column names above, or if it was "
                "split wrongly, name the character between cells with separator=."
            )
        return wide[0]
    best = [line for line in words if filled[line] == max(filled[other] for other in words)]
    if len(best) > 1:
        raise ValueError(
            f"Lines {best[-2]} and {best[-1]} could both hold the column names. Choose with "
            "header=, and remove any line of units."
        )
    return best[-1]


def _is_value(cell: str) -> bool:
    cell = cell.strip()
    return bool(cell and (cell in BLANK or NUMERAL.fullmatch(cell) or is_date(cell)))


def _is_remark(row: list[str]) -> bool:
    if row[0].strip().lower().rstrip(":s") in ("total", "sum", "mean", "average"):
        return True
    return len(_trimmed(row)) == 1 and " " in row[0].strip() and not _is_value(row[0])


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(index for index, cell in enumerate(row) if cell.strip()) + 1]
