"""Run a task on a second thread, on a core that would be idle while the caller compiles."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
from threadpoolctl import threadpool_limits

from stgp._runtime import is_alone, usable_cores
from stgp._threads import Result
from stgp._warnings import Notes, collected, warn


@contextlib.contextmanager
def meanwhile(
    task: Callable[[], Result], worthwhile: bool = True
) -> Iterator[Callable[[], Result]]:
    """Start a task on one device. Yield a function that waits for it, and gives its warnings."""
    if not worthwhile or is_alone() or usable_cores() == 1 or jax.process_count() > 1:
        yield task
        return

    def run() -> tuple[Result, Notes]:
        with collected() as notes:
            return task(), notes

    def wait() -> Result:
        result, notes = future.result()
        for note in notes:
            warn(*note)
        return result

    # Within this limit, neither thread can leave the other's behind.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as pool:
        future = pool.submit(run)
        yield wait
