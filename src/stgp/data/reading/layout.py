"""Tell a file's rows of data from its titles, names, units and footnotes, by what they hold."""

import collections
import re

from stgp.data.reading.cells import is_blank
from stgp.data.reading.dates import is_date
from stgp.data.reading.numerals import NUMERAL
from stgp.data.words import is_unit

_EMPTY, _BLANK, _NUMBER, _DATE, _WORDS = range(5)
_RULE = re.compile(r"[-=_\u2013\u2014\s]*")
_TOTALS = ("total", "sum", "mean", "average")


class Layout:
    """The usual width of some rows, and the columns in which most have a number or a date."""

    def __init__(self, rows: list[list[str]]) -> None:
        kinds = [row for row in map(_kinds, reversed(rows)) if _NUMBER in row or _DATE in row]
        self.width = collections.Counter(map(len, kinds or rows[::-1])).most_common(1)[0][0]
        self.valued: dict[int, int] = {}
        columns = zip(*(row for row in kinds if len(row) == self.width), strict=True)
        for index, counts in enumerate(map(collections.Counter, columns)):
            usual = max((_DATE, _WORDS, _NUMBER), key=counts.__getitem__)
            if counts[usual] and usual != _WORDS:
                self.valued[index] = usual

    def is_data(self, row: list[str]) -> bool:
        if len(row) < self.width - 1 or self._lacks_date(row):
            return False
        own = self._own(row)
        alike = sum(kind == usual for kind, usual in zip(own, self.valued.values(), strict=True))
        return alike > 0 and alike >= own.count(_WORDS)

    def is_names(self, row: list[str]) -> bool:
        """Whether different words stand wherever the data have values, as no reading's row has."""
        if len(self.valued) < 2 or set(self._own(row)) != {_WORDS} or has_value(row):
            return False
        return len({row[index].strip() for index in self.valued}) > len(self.valued) / 2

    def is_units(self, row: list[str]) -> bool:
        if {_NUMBER, _DATE} & set(kinds := _kinds(row)):
            return False
        words = [row[i] for i in self.valued if i < len(row) and kinds[i] == _WORDS]
        return bool(words) and sum(map(is_unit, words)) >= len(words) / 2

    def is_remark(self, row: list[str]) -> bool:
        """Whether a row near the end is a footnote or a total, and no reading with gaps."""
        first, kinds = row[0].strip(), _kinds(row)
        if self.width > 2 and first.lower().rstrip(":s") in _TOTALS:
            return True
        if {_NUMBER, _DATE} & set(kinds):  # Such as a row of maxima.
            return self.valued.get(0) == _DATE and kinds[0] == _WORDS and not first[0].isdigit()
        if kinds[0] != _WORDS or _BLANK in kinds or self.width == 1:
            return False
        if len(row) < self.width or 0 in self.valued or not first[0].isalnum():
            return bool(self.valued) or filled(row) == 1
        return self.width > 2 and filled(row) == 1 and " " in first

    def _own(self, row: list[str]) -> list[int]:
        return [_kind(row[index]) if index < len(row) else _EMPTY for index in self.valued]

    def _lacks_date(self, row: list[str]) -> bool:
        dated = (row[i] for i, usual in self.valued.items() if usual == _DATE and i < len(row))
        return any(_kind(cell) == _WORDS and not re.search(r"\d", cell) for cell in dated)


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def has_value(row: list[str]) -> bool:
    """Whether a cell holds a number, a date or a word for a missing one."""
    return bool({_BLANK, _NUMBER, _DATE} & set(_kinds(row)))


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
