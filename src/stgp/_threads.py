"""Protect the state that libraries hold for the whole process, when several threads call stgp."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TRACING = threading.RLock()
"""Held while a NumPyro program runs, since NumPyro has one stack of handlers for all threads.

Programs run only to be traced, so compiling and computing still go on side by side.
"""

SILENCING = threading.RLock()
"""Held to warn, and while a library ignores all warnings, which it does for every thread."""

_WARNING_HOOKS = ("showwarning", "_showwarnmsg_impl")  # Swapped by `warnings.catch_warnings` too.


class _Settings:
    """What libraries swap for a moment: the warning filters and hooks, and BLAS's threads."""

    def __init__(self) -> None:
        self._limits = threadpool_limits(None)
        self._hooks = {name: getattr(warnings, name) for name in _WARNING_HOOKS}
        # A copy, since a thread edits this very list if another has just put it back.
        self._filters = list(warnings.filters)

    def restore(self) -> None:
        self._limits.restore_original_limits()
        for name, hook in self._hooks.items():
            setattr(warnings, name, hook)
        warnings.filters = self._filters
        with warnings.catch_warnings():  # Tells Python that the filters have changed.
            pass


class _Calls:
    """The calls that are under way, and the settings from before the first of them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads: list[int] = []

    def begin(self) -> None:
        with self._lock:
            if not self._threads:
                self._before, self._overlapped = _Settings(), False
            self._threads.append(threading.get_ident())
            self._overlapped |= len(set(self._threads)) > 1

    def end(self) -> None:
        with self._lock:
            self._threads.remove(threading.get_ident())
            if self._overlapped and not self._threads:
                self._before.restore()


_calls = _Calls()


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that changes the process's settings for a while, and may run on many threads.

    Overlapping calls can each restore the other's temporary settings. So the last call to end
    restores the settings from before the first one began.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        _calls.begin()
        try:
            return function(*arguments, **keywords)
        finally:
            _calls.end()

    return call
