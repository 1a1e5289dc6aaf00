"""Run a NumPyro program under handlers, in ways that leave little to trace and compile."""

import contextlib
from collections.abc import Callable

import jax
from numpyro import handlers
from numpyro.primitives import Messenger

from stgp._threads import TRACING
from stgp.solvers.white_noise import subkey

Message = dict
"""NumPyro's description of one site."""

Trace = dict[str, Message]
"""NumPyro's message for each site, in the program's order."""


class HashedKeys(Messenger):
    """Like NumPyro's `seed`, whose chain of splits compiles to a loop for every earlier site."""

    def __init__(self, key: jax.Array) -> None:
        super().__init__()
        self._key, self._count = key, 0

    def process_message(self, msg: Message) -> None:
        is_random = msg["type"] in ("sample", "prng_key", "plate", "control_flow")
        if is_random and msg["value"] is None and msg["kwargs"]["rng_key"] is None:
            msg["kwargs"]["rng_key"] = subkey(self._key, self._count)
            self._count += 1


class _Enough(BaseException):
    """Ends a program early. It is no error, so the program must not catch it as one."""


class _Until(Messenger):
    """Notes a program's sites, and ends it once they are `enough`."""

    def __init__(self, enough: Callable[[Trace], bool]) -> None:
        super().__init__()
        self._enough = enough
        self.sites: Trace = {}

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            self.sites[msg["name"]] = msg
            if self._enough(self.sites):
                raise _Enough


def trace_under(
    program: Callable[..., object], arguments: tuple[object, ...], *around: Messenger
) -> Trace:
    """Run a program inside handlers, of which the last sees each site first."""
    with TRACING, handlers.trace() as sites, contextlib.ExitStack() as stack:
        for handler in around:
            stack.enter_context(handler)
        program(*arguments)
    return sites


def trace_until(
    enough: Callable[[Trace], bool],
    program: Callable[..., object],
    arguments: tuple[object, ...],
    *around: Messenger,
) -> Trace:
    """Like `trace_under`, but end the program as soon as its sites so far are `enough`."""
    until = _Until(enough)
    with contextlib.suppress(_Enough):
        trace_under(program, arguments, until, *around)
    return until.sites
