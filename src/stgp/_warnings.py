"""Warn at the user's own line, or hold warnings back without touching the global filters."""

import contextlib
import contextvars
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterator

from stgp._threads import SILENCING

Notes = list[tuple[str, type[Warning]]]

_held: contextvars.ContextVar[Notes | None] = contextvars.ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into stgp."""
    if (notes := _held.get()) is not None:
        notes.append((message, category))
        return
    packages = (
        frame.f_globals.get("__package__") or ""
        for frame, _ in traceback.walk_stack(sys._getframe())
    )
    own = itertools.takewhile(lambda package: package.split(".")[0] == "stgp", packages)
    with SILENCING:
        warnings.warn(message, category, stacklevel=1 + len(list(own)))


@contextlib.contextmanager
def collected() -> Iterator[Notes]:
    """Gather what this thread gives to `warn`, in place of showing it."""
    notes: Notes = []
    token = _held.set(notes)
    try:
        yield notes
    finally:
        _held.reset(token)
