"""Tell a file's rows of data from its titles, names, units and footnotes, by what they hold."""

import collections
import re

from stgp.data.reading.cells import BLANK, is_blank, is_value
from stgp.data.reading.dates import is_date
from stgp.data.reading.numerals import NUMERAL
from stgp.data.words import is_unit

_EMPTY, _BLANK, _NUMBER, _DATE, _WORDS = range(5)
_RULE = re.compile(r"[-=_\u2013\u2014\s]*")
_ORNAMENT = re.compile(r"[*#]|\W\W")
_TOTALS = ("total", "sum", "mean", "average")


class Layout:
    """The usual `width` of some rows, and the `value_columns`, which hold numbers or dates."""

    def __init__(self, rows: list[list[str]]) -> None:
        kinds = [row for row in map(_kinds, reversed(rows)) if _NUMBER in row or _DATE in row]
        self.width = collections.Counter(map(len, kinds or rows[::-1])).most_common(1)[0][0]
        self.value_columns: dict[int, int] = {}
        columns = zip(*(row for row in kinds if len(row) == self.width), strict=True)
        for index, counts in enumerate(map(collections.Counter, columns)):
            usual = max((_DATE, _WORDS, _NUMBER), key=counts.__getitem__)
            if counts[usual] and usual != _WORDS:
                self.value_columns[index] = usual

    def is_data(self, row: list[str]) -> bool:
        if len(row) < self.width - 1 or self.lacks_date(row):
            return False
        own = self._own(row)
        alike = sum(
            kind == usual for kind, usual in zip(own, self.value_columns.values(), strict=True)
        )
        return alike > 0 and alike >= own.count(_WORDS)

    def has_value(self, row: list[str]) -> bool:
        """Whether it holds a number, a date, or words for missing ones. Sodium's "Na" is a name."""
        own = set(self._own(row)) - {_EMPTY}
        cells = filter(None, map(str.strip, row))
        return own == {_BLANK} or any(cell in BLANK or is_value(cell) for cell in cells)

    def is_names(self, row: list[str]) -> bool:
        """Whether different words stand wherever the data have values."""
        if len(self.value_columns) < 2 or _EMPTY in self._own(row) or self.has_value(row):
            return False
        return (
            len({row[index].strip() for index in self.value_columns}) > len(self.value_columns) / 2
        )

    def is_units(self, row: list[str]) -> bool:
        if any(map(is_value, row)):
            return False
        words = {index: cell for index, cell in enumerate(row) if _kind(cell) == _WORDS}
        units = sum(is_unit(cell) for index, cell in words.items() if index in self.value_columns)
        if self.lacks_date(row):
            return units > 0
        return units > len(words) / 2  # A station's name beside "C" for calibration is no such row.

    def lacks_date(self, row: list[str]) -> bool:
        """Whether it has words in place of a date, as no row of readings has."""
        dated = (
            row[i] for i, usual in self.value_columns.items() if usual == _DATE and i < len(row)
        )
        return any(_kind(cell) == _WORDS and not re.search(r"\d", cell) for cell in dated)

    def opens_footer(self, row: list[str]) -> bool:
        """Whether a row near the end is certainly no reading, so that none follow it."""
        first = next(cell.strip() for cell in row if cell.strip())
        if self.width > 2 and row[0].strip().lower().rstrip(":s") in _TOTALS:
            return True
        if _kind(first) != _WORDS or first[0].isdigit() or self.width == 1:
            return False
        if self.value_columns.get(0) == _DATE:
            return _DATE not in _kinds(row)
        if any(map(is_value, row)) or not (self.value_columns or filled(row) == 1):
            return False
        return (len(row) < self.width and filled(row) == 1) or _ORNAMENT.match(first) is not None

    def is_remark(self, row: list[str]) -> bool:
        """Whether a last row is a footnote, and no reading with gaps."""
        if self.opens_footer(row):
            return True
        if _kind(first := row[0].strip()) != _WORDS or self.has_value(row) or self.width == 1:
            return False
        if 0 in self.value_columns and (" " in first or first.isalpha()):
            return filled(row) == 1 or any(cell.count(" ") > 2 for cell in row)
        return self.width > 2 and filled(row) == 1 and " " in first

    def _own(self, row: list[str]) -> list[int]:
        return [_kind(row[index]) if index < len(row) else _EMPTY for index in self.value_columns]


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_rule(row: list[str]) -> bool:
    """Whether it holds only dashes."""
    return _RULE.fullmatch("".join(row)) is not None


def _kinds(row: list[str]) -> list[int]:
    return [_kind(cell) for cell in row]


def _kind(cell: str) -> int:
    if not (cell := cell.strip()):
        return _EMPTY
    if is_blank(cell):
        return _BLANK
    return _NUMBER if NUMERAL.fullmatch(cell) else _DATE if is_date(cell) else _WORDS
