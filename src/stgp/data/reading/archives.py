"""Unpack gzip and zip files, up to a limit that is checked before anything is kept."""

import fnmatch
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_PIECE = 2**22  # Bytes
_DEEPEST = 3  # Archives inside each other.
_NO_DATA = re.compile(r"(^|/)(__macosx/|\.|read_?me|licen[cs]e)|\.(pdf|html?|docx?|md|xml)$", re.I)
_OF_A_SHAPEFILE = re.compile(r"\.(shx|dbf|prj|cpg|sbn|sbx|qix|qmd|qpj)$", re.I)
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError)


class Unpacker:
    """Gives the files in an archive, which together may take `gigabytes`.

    Attributes
    ----------
    beside
        The other parts of each shapefile that was found, by their suffixes.
    """

    def __init__(self, gigabytes: float, member: str | None) -> None:
        self._gigabytes, self._left, self._member = gigabytes, gigabytes * 1e9, member
        self.beside: dict[str, dict[str, bytes]] = {}

    def files(self, data: bytes) -> Iterator[tuple[str, bytes]]:
        """Yield names and contents. A workbook, or any file but an archive, comes as it is."""
        try:
            yield from self._files("", data, 0)
        except _DAMAGE as error:
            raise ValueError(
                f"It is cut short or damaged, or is no Excel file or archive ({error}). Fetch it "
                "again."
            ) from None

    def _files(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if not data.startswith((_GZIP, _ZIP)):
            yield name, data
        elif depth == _DEEPEST:
            raise ValueError(f"It holds archives more than {_DEEPEST} deep. Unpack it yourself.")
        elif data.startswith(_GZIP):
            with gzip.open(io.BytesIO(data)) as stream:  # Its own statement of size may be false.
                while piece := stream.read(_PIECE):
                    self._spend(len(piece))
            yield from self._files(name, gzip.decompress(data), depth + 1)
        else:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if any(one.startswith("xl/workbook") for one in archive.namelist()):
                    self._admit(archive.infolist())
                    if broken := archive.testzip():  # openpyxl would trust the stated sizes.
                        raise zipfile.BadZipFile(f"Bad CRC-32 for file {broken!r}")
                    yield name, data
                    return
                for own, content in self._members(archive, self._member if not depth else None):
                    yield from self._files(own, content, depth + 1)

    def _members(self, archive: zipfile.ZipFile, wish: str | None) -> Iterator[tuple[str, bytes]]:
        entries = {one.filename: one for one in archive.infolist() if not one.is_dir()}
        if "content.xml" in entries:
            raise ValueError("It is an OpenDocument file. Save it as .xlsx or as CSV.")
        names = [n for n in entries if not _NO_DATA.search(n) and not _OF_A_SHAPEFILE.search(n)]
        chosen = names
        if wish is not None:
            exact = [name for name in entries if wish in (name, PurePosixPath(name).name)]
            chosen = exact or sorted(fnmatch.filter(names, wish))
        if not chosen or (wish is None and len(chosen) > 1):
            more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
            raise ValueError(
                f"It holds {(names or list(entries))[:10]}{more}. Choose one with member=, or "
                "stack several with a pattern, like member='*.csv'."
            )
        parts = {
            name: [n for n in entries if n[:-4] == name[:-4] and _OF_A_SHAPEFILE.search(n)]
            for name in chosen
            if name.lower().endswith(".shp")
        }
        self._admit([entries[n] for name in chosen for n in (name, *parts.get(name, ()))])
        for name in chosen:
            self.beside[name] = {n[-4:].lower(): _read(archive, n) for n in parts.get(name, ())}
            yield name, _read(archive, name)

    def _admit(self, entries: list[zipfile.ZipInfo]) -> None:
        for entry in entries:
            # Python bounds the output of these two methods alone.
            is_plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if entry.flag_bits & 1 or not is_plain:
                raise ValueError(
                    f"Its file {entry.filename!r} is encrypted, or packed by an unusual method. "
                    "Unpack it yourself."
                )
        self._spend(sum(entry.file_size for entry in entries))

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise ValueError(
                f"It unpacks to more than the limit of {self._gigabytes:g} GB. If you trust it, "
                "and have ten times its size in memory, raise max_gigabytes=."
            )


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read in pieces, so that a file that is larger than it claims fails before it fills memory."""
    with archive.open(name) as stream:
        return b"".join(iter(lambda: stream.read(_PIECE), b""))
