"""Let a package import each of its names when it is first used."""

import contextlib
import gc
import importlib
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator, Mapping

# Threads that enter a library's imports at different modules can find it half made.
_IMPORTING = threading.RLock()


def lazy_names(
    package: str, homes: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`.

    They offer its submodules, and each name in `homes` from the module that is given for it.
    """
    module = sys.modules[package]

    def submodules() -> set[str]:
        found = pkgutil.iter_modules(module.__path__)
        return {one.name for one in found} - {"__main__"}  # Importing that one runs it.

    def find(name: str) -> object:
        if name not in homes and name not in submodules():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with _IMPORTING, _without_collecting():
            if name in homes:
                setattr(module, name, getattr(importlib.import_module(homes[name]), name))
                return vars(module)[name]
            return importlib.import_module(f"{package}.{name}")

    def names() -> list[str]:
        return sorted({*vars(module), *homes, *submodules()})

    return find, names


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and little garbage, so searching for it only slows them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
