"""Decode a text file, and split it into rows of cells."""

import codecs
import collections
import csv
import io
import itertools
import re

Rows = dict[int, list[str]]
"""The rows that are not empty, by their line numbers."""

_MARKS = {  # The marks of UTF-32 begin like those of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_SEPARATORS = "\t;|,"  # A tie goes to the earlier, since commas also lie inside numbers.
_SAMPLE = 200  # Lines


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), encoding)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(data[:400]) / 4 > min(even, odd) * 5:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        content = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try one like 'cp1250'.") from None
    except UnicodeDecodeError as error:
        line, content = data.count(b"\n", 0, error.start) + 1, data.decode("cp1252", "replace")
        if (
            encoding is not None
            or "\ufffd" in content
            or re.search("[\u00c2\u00c3][^\0-~]", content)
        ):
            raise ValueError(
                f"Line {line} is not {encoding or 'UTF-8'} text. Name the file's code page with "
                "encoding=, or save it as UTF-8."
            ) from None
        word = re.findall(r"[\w/]*[^\0-~]+[\w/]*", content[max(0, error.start - 30) :][:60])
        notes.append(
            f"Line {line} is not UTF-8, so the file was read as Western European (cp1252). If "
            f"{word[0]!r} is misspelt, name the right code page with encoding=."
        )
    if "\0" in content:
        raise ValueError("It is not a table in CSV, TSV, Excel, Parquet or NetCDF form.")
    return content.lstrip("\ufeff").rstrip("\x1a")


def find_separator(content: str) -> str:
    """Choose the separator that gives the most lines one width."""
    lines = [line for line in re.split("\r\n?|\n", content[:500_000]) if line.strip()][:_SAMPLE]

    def agreement(separator: str) -> int:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    try:
        return max(_SEPARATORS, key=agreement)
    except csv.Error:  # `split` says what is wrong.
        return ","


def split(content: str, separator: str, notes: list[str]) -> Rows:
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    lines = itertools.chain(io.StringIO(content, newline=None), ["\n", "\0"])
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    rows: Rows = {}
    try:
        for row in reader:
            if row == ["\0"]:  # The end, unless a quote swallowed it.
                return rows
            if "".join(row).strip():
                rows[line] = row
            if reader.line_num > line and any("\n" in c and separator in c for c in row):
                notes.append(
                    f"Quotes join lines {line} to {reader.line_num} into one row. Check them."
                )
            line, began = reader.line_num + 1, line
        line = began
    except csv.Error:
        pass
    raise ValueError(f"A quote that opens in line {line} is never closed. Close or remove it.")
