"""What computations need of the process: float64, devices, memory, and the other processes."""

import contextlib
import contextvars
import ctypes
import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from stgp._startup import has_threads_for
from stgp._startup import usable_cores as usable_cores
from stgp._threads import Arguments, Result, guarded

_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_alone = contextvars.ContextVar("alone", default=False)


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that computes with JAX, and that a user may call from any thread."""

    @guarded
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        require_float64()
        release_compiled_code()
        return function(*arguments, **keywords)

    return call


def require_float64() -> None:
    """Refuse to compute in single precision, in which factorisations fail or lose all accuracy."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "stgp needs float64, which was turned off after stgp was imported. Remove the "
            "numpyro.enable_x64(False) or jax.enable_x64(False), or turn it on again with "
            "jax.config.update('jax_enable_x64', True)."
        )


def solver_devices(*, local: bool = False) -> list[jax.Device]:
    """List the devices that solvers may share work among, in all processes unless `local`."""
    own = jax.local_devices()
    unsafe = own[0].platform == "cpu" and not has_threads_for(len(own))
    if is_alone() or (unsafe and (local or jax.process_count() == 1)):
        return own[:1]
    if unsafe:
        return [jax.local_devices(process)[0] for process in range(jax.process_count())]
    return own if local else jax.devices()


def is_alone() -> bool:
    """Whether to keep to one device, as a task does, or a thread other than the main one."""
    beside = threading.current_thread() is not threading.main_thread()
    return _alone.get() or (beside and jax.process_count() == 1)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def run_alone(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function on one device. Programs that share several can deadlock side by side."""
    token = _alone.set(True)
    try:
        return function(*arguments)
    finally:
        _alone.reset(token)


def to_host(tree: PyTree) -> PyTree:
    """Fetch a tree's arrays, with any parts that other processes hold."""

    def fetch(array: object) -> np.ndarray:
        if isinstance(array, jax.Array) and not array.is_fully_addressable:
            return multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(fetch, tree)


def is_first_process() -> bool:
    """Whether this process writes files, among any that `jax.distributed` has joined."""
    return jax.process_index() == 0


def agreed(flag: bool) -> bool:
    """Return the first process's flag. All processes have to call this together."""
    return flag if jax.process_count() == 1 else bool(multihost_utils.broadcast_one_to_all(flag))


def release_memory() -> None:
    """Return freed memory to the system. glibc can keep gigabytes of it for XLA's threads."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Not glibc.
        ctypes.CDLL(None).malloc_trim(0)


def release_compiled_code() -> None:
    """Forget compiled programs before they use up the memory maps that Linux allows a process.

    A fit of a new shape keeps over a thousand of the usual 65,530, and at the limit XLA crashes.
    """
    with contextlib.suppress(OSError, ValueError):  # Not Linux.
        if _MAPS.read_bytes().count(b"\n") > int(_MAP_LIMIT.read_text()) // 2:
            jax.clear_caches()
            gc.collect()
