"""Run independent tasks, one after another or on a user's executor."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import TypeVar

from stgp._runtime import entry_point, run_alone

_IN_FLIGHT = 64

Result = TypeVar("Result")


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "A Dask client gives one by client.get_executor()."
        )
    if getattr(getattr(executor, "_mp_context", None), "_name", None) == "fork":
        raise ValueError(
            "JAX hangs in a forked process. Make the pool with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def run_tasks(
    function: Callable[..., Result], tasks: Iterable[tuple[object, ...]], executor: Executor | None
) -> Iterator[Result]:
    """Yield `function(*task)` for each task, in the order in which they end."""
    if executor is None:
        yield from itertools.starmap(function, tasks)
        return
    futures = (executor.submit(_run_task, function, *task) for task in tasks)
    pending: set[Future[Result]] = set()
    try:
        while pending := pending | set(itertools.islice(futures, _IN_FLIGHT - len(pending))):
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            while done:
                yield done.pop().result()
    finally:
        for future in pending:
            future.cancel()


@entry_point
def _run_task(function: Callable[..., Result], *arguments: object) -> Result:
    return run_alone(function, *arguments)
