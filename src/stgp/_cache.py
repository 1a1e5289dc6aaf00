"""Keep compiled programs on disk, so that a later process need not compile them.

JAX makes the keys, which cover the program, its own version, XLA's flags and the processor's
features, and it packs the entries. Only JAX's store of files is replaced, because that store needs
`filelock` to limit its size, writes in place, never repairs a truncated entry, and warns of each
entry that it cannot write.

`_startup.py` imports this module, which therefore must not import JAX before it is needed.
"""

import contextlib
import functools
import os
import stat
import sys
import tempfile
import zlib
from pathlib import Path

_LIMIT = 500_000_000  # Bytes.
_LEAST_SIZE = 50_000  # Bytes that an entry counts for, which also limits how many there are.
_ENTRY, _SCRATCH = ".stgp-code", ".stgp-part"
_CHECKSUM_BYTES = 4
_OFF, _ON = ("0", "off", "false", "no"), ("", "1", "on", "true", "yes")
_THRESHOLD, _USUAL_THRESHOLD = "jax_persistent_cache_min_compile_time_secs", 1.0

_installed = False


def install_cache() -> None:
    """Offer JAX the store whenever it has none of its own. Nothing is created until it compiles."""
    global _installed
    try:  # JAX has no public way to do this. If it moves these, fits go on without a cache.
        from jax._src import compilation_cache

        usual = compilation_cache._get_cache
    except (ImportError, AttributeError):
        return

    def get_cache(*arguments: object, **keywords: object) -> object:
        return _store_in_use() or usual(*arguments, **keywords)

    compilation_cache._get_cache = get_cache  # type: ignore[assignment]
    _installed = True


def cache_folder() -> str | None:
    """Return where compiled code is kept, by stgp or by the user's settings for JAX, if it is."""
    import jax

    if store := _store_in_use():
        return str(store.folder)
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    return settings["jax_compilation_cache_dir"] or None


def named_folder() -> Path | None:
    """Return the folder that `STGP_CACHE` names, for downloads and compiled code alike."""
    setting = os.environ.get("STGP_CACHE", "")
    return None if setting.lower() in _OFF + _ON else Path(setting).expanduser()


class Store:
    """A folder of entries that processes share without locks. Any failure is only a miss."""

    def __init__(self, folder: Path, limit: int = _LIMIT) -> None:
        self.folder, self._limit = folder, limit
        self._allowance = 0  # The bytes that may be written before the folder is measured again.

    def get(self, key: str) -> bytes | None:
        path = self._path_of(key)
        try:
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, value = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # Many file systems do not record reading.
        return value if checksum == _checksum(value) else None

    def put(self, key: str, value: bytes) -> None:
        if len(value) > self._limit // 10:
            return
        with contextlib.suppress(OSError):
            self._make_room(max(len(value), _LEAST_SIZE))
            handle, scratch = tempfile.mkstemp(_SCRATCH, dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(value) + value)
                os.replace(scratch, self._path_of(key))
            finally:
                Path(scratch).unlink(missing_ok=True)

    def _path_of(self, key: str) -> Path:
        """Keep the end of the key, which is its hash. The name before that may be too long."""
        return self.folder / f"{key[-120:]}{_ENTRY}"

    def _make_room(self, size: int) -> None:
        if size > self._allowance:
            self._allowance = self._limit // 10
            self._shrink_to(self._limit - self._allowance)
        self._allowance -= size

    def _shrink_to(self, room: int) -> None:
        """Remove the least recently used entries until the rest fit. Other files are left alone."""
        entries = []
        for path in self.folder.iterdir():
            if path.suffix in (_ENTRY, _SCRATCH):
                with contextlib.suppress(OSError):  # Another process has removed it.
                    status = path.stat()
                    entries.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            room -= max(size, _LEAST_SIZE)
            if room < 0:
                with contextlib.suppress(OSError):
                    path.unlink()


def _store_in_use() -> Store | None:
    import jax

    settings = jax.config.values
    if not _installed or not settings["jax_enable_compilation_cache"]:
        return None
    # Joined processes have to compile together, which they would not if only some had an entry.
    if settings["jax_compilation_cache_dir"] is not None or jax.distributed.is_initialized():
        return None
    return _open_store()


@functools.cache
def _open_store() -> Store | None:
    import jax

    folder = _private_folder()
    if folder is None:
        return None
    if jax.config.values[_THRESHOLD] == _USUAL_THRESHOLD:  # A fit has dozens of small programs.
        jax.config.update(_THRESHOLD, 0.0)
    return Store(folder)


def _private_folder() -> Path | None:
    """Create the folder. Return None if the cache is off, or if others could put code in it."""
    if os.environ.get("STGP_CACHE", "").lower() in _OFF:
        return None
    try:
        folder = (named_folder() or _usual_folder()) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder.resolve() if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # A RuntimeError means that there is no home folder.
        return None


def _usual_folder() -> Path:
    variable, inside_home = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    caches = Path(os.environ.get(variable, ""))
    if not caches.is_absolute():
        caches = Path.home().resolve(strict=True) / inside_home  # A missing home is not created.
    return caches / "stgp"


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its modes say nothing. A user's own folders are closed to others.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(value: bytes) -> bytes:
    return zlib.crc32(value).to_bytes(_CHECKSUM_BYTES)
