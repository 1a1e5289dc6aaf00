"""Decode a text file, and split it into rows of cells."""

import codecs
import collections
import csv
import itertools
import re
import sys
from collections.abc import Iterator

from stgp.data.reading.cells import is_value
from stgp.data.reading.numerals import NUMERAL

Rows = dict[int, list[str]]
"""The rows that are not empty, by their line numbers."""

_MARKS = {  # The marks of UTF-32 begin like those of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_SEPARATORS = "\t;|,"  # A tie goes to the earlier, since commas also lie inside numbers.
_SAMPLE = 600  # Lines
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|$)")
_FORMATS = "CSV, TSV, Excel, Parquet, NetCDF, GeoPackage, GeoJSON or shapefile form"
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHERS = {
    TIFF: (
        "a TIFF image",
        "stgp.data.sample_raster takes covariates from a GeoTIFF, and predict takes one as a grid.",
    ),
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF89a"): ("a picture", ""),
    (b"%PDF-",): ("a PDF document", ""),
    (b"GRIB\0", b"\x0e\x03\x13\x01", b"CDF\x05"): ("GRIB, HDF4 or CDF-5", "Make it NetCDF-4."),
    (b"7z\xbc\xaf", b"Rar!\x1a", b"BZh91", b"\xfd7zXZ"): ("an archive", "Unpack it first."),
}


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    for starts, (kind, remedy) in _OTHERS.items():
        if data.startswith(starts):
            raise ValueError(f"It is {kind}, and not a table in {_FORMATS}. {remedy}".strip())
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
        content = _without_padding(content)
    return content.lstrip("\ufeff").rstrip("\x1a")


def _without_padding(content: str) -> str:
    """Remove the NULs that pad fixed-width text. Refuse one in a number, which may hide a digit."""
    if re.search("[\1-\10\16-\31]", content[:10_000]):
        raise ValueError(f"It is not a table in {_FORMATS}.")

    def replacement(nuls: re.Match[str]) -> str:
        cell = re.split("[\t;|,\r\n]", nuls.string[max(nuls.start() - 50, 0) : nuls.start()])[-1]
        return "" if any(map(str.isalpha, cell)) else nuls[0]

    content = re.sub('(?<!\0)\0++(?=[ "]*(?:[\t;|,\r\n]|$))', replacement, content.rstrip("\0"))
    if (at := content.find("\0")) >= 0:
        line = len(re.findall(r"\r\n?|\n", content[:at])) + 1
        raise ValueError(f"Line {line} holds a NUL character, so it may be damaged. Mend it.")
    return content


def find_separator(content: str) -> str:
    """Choose the separator that gives the most lines one width."""
    lines = [line for line in re.split("\r\n?|\n", content[:500_000]) if line.strip()][:_SAMPLE]

    def agreement(separator: str) -> int:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    try:
        best = max(_SEPARATORS, key=agreement)
        return " " if _spaced(lines) > 2 * agreement(best) else best
    except csv.Error:  # `split` says what is wrong.
        return ","


def _spaced(lines: list[str]) -> int:
    """Count the lines that spaces split into the usual number of cells, some of them numbers."""
    rows = [line.split() for line in lines if not NUMERAL.fullmatch(line.strip())]
    values = [sum(map(is_value, row)) for row in rows]
    widths = collections.Counter(
        len(row) for row, count in zip(rows, values, strict=True) if count >= max(2, len(row) / 4)
    )
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    has_names = any(len(row) == width and not any(map(is_value, row)) for row in rows)
    return count if has_names or (width > 2 and count == len(rows)) else 0


def _lines(content: str) -> Iterator[str]:
    """Yield the lines. Unlike a StringIO, this makes no copy of four bytes a character."""
    return (f"{match[1]}\n" for match in _LINE.finditer(content))


def split(content: str, separator: str, notes: list[str]) -> Rows:
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    lines = itertools.chain(_lines(content), ["\n", "\0"])
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    rows: Rows = {}
    try:
        for row in reader:
            if row == ["\0"]:  # The end, unless a quote swallowed it.
                return rows
            if "".join(row).strip():
                rows[line] = list(map(sys.intern, row))  # Most cells repeat.
            if reader.line_num > line and any("\n" in c and separator in c for c in row):
                notes.append(
                    f"Quotes join lines {line} to {reader.line_num} into one row. Check them."
                )
            line, began = reader.line_num + 1, line
        line = began
    except csv.Error:
        pass
    raise ValueError(f"A quote that opens in line {line} is never closed. Close or remove it.")
