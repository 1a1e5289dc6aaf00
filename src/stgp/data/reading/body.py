"""Take the rows of data below the column names, without units, further names or footnotes."""

import itertools

import numpy as np
import pandas as pd

from stgp.data.reading.cells import is_blank
from stgp.data.reading.delimited import Rows
from stgp.data.reading.header import describe_lines, find_header, is_translation
from stgp.data.reading.layout import Layout, filled, is_rule

_SAMPLE = 600  # Rows


def below_header(rows: Rows, header: int | None, notes: list[str]) -> pd.DataFrame:
    """Return the cells as text, indexed by line number. `header` is False if there are no names."""
    if not rows:
        raise ValueError("It is empty.")
    is_given = header is not None
    if header is None:
        header = find_header(dict(itertools.islice(rows.items(), _SAMPLE)), notes)
    if header is not False and header not in rows:
        raise ValueError(f"Line {header!r} is empty. Count the header's line from 1.")
    body = {line: row for line, row in rows.items() if line > header}
    if not body:
        raise ValueError(f"There are no rows below the column names in line {header}.")
    layout = Layout(list(itertools.islice(body.values(), _SAMPLE)))
    if header is False:
        names = [""] * layout.width
        for line in list(itertools.takewhile(lambda line: len(body[line]) != len(names), body)):
            del body[line]  # A title.
    else:
        names = _trimmed(rows[header])
        _drop_units(body, names, layout, notes)
    titles = _stack(rows, header, body, layout, is_given, notes) if header else None
    _drop_footer(body, layout, notes)
    if not body:
        raise ValueError(f"There are no rows below the column names in line {header}.")
    for line, row in body.items():
        if len(row) != len(names):
            if len(row) < len(names) or len(_trimmed(row)) > len(names):
                usual = f"line {header} names" if header else "the others have"
                raise ValueError(
                    f"Line {line} has {len(row)} cells, but {usual} {len(names)} "
                    "columns. Mend that line, or name the line of column names with header=."
                )
            body[line] = row[: len(names)]
    cells = np.array(list(body.values()), object)
    used = [bool(name.strip() or "".join(cells[:, i]).strip()) for i, name in enumerate(names)]
    table = pd.DataFrame(cells[:, used], list(body), np.array(names, object)[used], dtype=object)
    if titles is not None:
        own = np.searchsorted(list(titles), table.index) - 1
        name = "title" if "station" in [name.strip().lower() for name in names] else "station"
        table.insert(0, name, np.array(list(titles.values()), object)[own], allow_duplicates=True)
        notes.append(
            f"The tables that start at {describe_lines(titles)} are stacked, and their titles, "
            f"such as {titles[header]!r}, are in the column {name!r}."
        )
    return table


def _drop_units(body: Rows, names: list[str], layout: Layout, notes: list[str]) -> None:
    """Take out the lines between the names and the data."""
    is_after_units = False
    for line, row in list(itertools.islice(body.items(), min(5, len(body) - 1))):
        is_units = layout.is_units(row)
        is_names = is_translation(names, row, layout) or (
            layout.is_names(row) and layout.lacks_date(row)
        )
        if is_units or is_names or (is_after_units and not layout.has_value(row)):
            cells = [cell.strip() for cell in row if cell.strip()]
            what = "units" if is_units else "a second line of names"
            notes.append(f"Line {line} is taken for {what}, and left out: {cells[:6]}.")
        elif not is_rule(row):
            return
        is_after_units = is_units
        del body[line]


def _stack(
    rows: Rows, header: int, body: Rows, layout: Layout, is_given: bool, notes: list[str]
) -> dict[int, str] | None:
    """Take any further tables' names out of the body, and return all the titles by line."""
    names = [cell.strip() for cell in _trimmed(rows[header])]
    key = next(iter(layout.value_columns), 0)
    worded = {cell for row in body.values() for cell in row[key : key + 1]}
    worded = {cell for cell in worded if cell.lstrip()[:1].isalpha() and not is_blank(cell.strip())}
    lines = [line for line, row in body.items() if key < len(row) and row[key] in worded]
    same = [n for n in lines if len(names) > 1 and [c.strip() for c in _trimmed(body[n])] == names]
    # Words for missing values may stand in a row too, but not in its date, or after a gap.
    apart = [n for n in lines if layout.lacks_date(body[n]) or filled(rows.get(n - 1, [])) < 2]
    starts = sorted({*same, *(line for line in apart if layout.is_names(body[line]))})
    last = next((line for line in reversed(body) if layout.is_data(body[line])), 0)
    if not (starts := [line for line in starts if line < last or line in same]):
        return None
    order = list(rows)
    before = dict(zip(order[1:], order, strict=False))

    def title(line: int) -> str | None:
        row = rows.get(before.get(line, 0), [])
        return "".join(row).strip() if filled(row) == 1 and not layout.has_value(row) else None

    titles = {line: text for line in (header, *starts) if (text := title(line))}
    are_titled = len(set(titles.values())) == len(starts) + 1
    above = [before.get(before[line] if are_titled else line, 0) for line in starts]
    if starts == same and all(line not in body or layout.is_data(body[line]) for line in above):
        for line in starts:
            del body[line]
            if are_titled:
                body.pop(before[line], None)
        if not are_titled:
            lines_left = describe_lines(starts)
            notes.append(f"The column names are repeated in {lines_left}, and left out there.")
        return titles if are_titled else None
    if not is_given:
        raise ValueError(
            f"A second table starts at line {starts[0]}. Read one at a time, with header={header} "
            f"or header={starts[0]}."
        )
    end = max((n for n in body if n < starts[0] and layout.is_data(body[n])), default=header)
    for line in [line for line in body if line > end]:
        del body[line]
    notes.append(f"A second table starts at line {starts[0]}, so reading ends at line {end}.")
    return None


def _drop_footer(body: Rows, layout: Layout, notes: list[str]) -> None:
    """Take out the remarks below the last row of data."""

    def is_below(line: int) -> bool:
        return layout.is_remark(body[line]) or bool(
            layout.value_columns and not layout.is_data(body[line])
        )

    tail = list(itertools.islice(itertools.takewhile(is_below, reversed(body)), _SAMPLE))[::-1]
    start = next((k for k, line in enumerate(tail) if layout.opens_footer(body[line])), len(tail))
    while start and layout.is_remark(body[tail[start - 1]]):
        start -= 1
    footer = tail[start:]
    if footer:
        verb = "is" if len(footer) == 1 else "are"
        notes.append(
            f"{describe_lines(footer).capitalize()} {verb} taken for a footnote or a total, and "
            f"left out: {next(filter(str.strip, body[footer[0]]))!r}."
        )
    for line in footer:
        del body[line]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(index for index, cell in enumerate(row) if cell.strip()) + 1]
