"""Keep calls from several threads from spoiling the state that libraries hold for the process."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from stgp._runtime import release_compiled_code, require_float64

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TRACING = threading.RLock()
"""Held while a NumPyro program runs, since NumPyro has one stack of handlers for all threads.

Programs run only to be traced, so compiling and computing still go on side by side.
"""


class _Calls:
    """The calls that are under way, and the settings from before the first of them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads: list[int] = []

    def begin(self) -> None:
        with self._lock:
            if not self._threads:
                self._filters, self._limits = warnings.filters, threadpool_limits(None)
                self._overlapped = False
            self._threads.append(threading.get_ident())
            self._overlapped |= len(set(self._threads)) > 1

    def end(self) -> None:
        with self._lock:
            self._threads.remove(threading.get_ident())
            if self._overlapped and not self._threads:
                self._limits.restore_original_limits()
                warnings.filters = self._filters
                with warnings.catch_warnings():  # Tells Python that the filters have changed.
                    pass


_calls = _Calls()


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that computes, and that a user may call from any thread.

    pandas, formulaic and ArviZ swap the warning filters for a moment, as we do BLAS's threads. Two
    threads that do so at once can each put back the other's, so the last to leave repairs that.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        require_float64()
        release_compiled_code()
        _calls.begin()
        try:
            return function(*arguments, **keywords)
        finally:
            _calls.end()

    return call
