"""Process-wide JAX settings, applied when stgp is imported."""

import contextlib
import contextvars
import ctypes
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

with warnings.catch_warnings():  # A notebook without widgets gets text bars, which will do.
    warnings.filterwarnings("ignore", "IProgress")
    import tqdm.auto  # noqa: F401  # Before NumPyro imports it.

# Each device repeats the serial part of a program, so more than this wastes memory.
_MAX_CPU_DEVICES = 8

_alone = contextvars.ContextVar("alone", default=False)


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def solver_devices(*, local: bool = False) -> list[jax.Device]:
    """List the devices that solvers may share work among, in all processes unless `local`."""
    own = jax.local_devices()
    unsafe = own[0].platform == "cpu" and _threads_needed(len(own)) > _threads
    if _alone.get() or (unsafe and (local or jax.process_count() == 1)):
        return own[:1]
    if unsafe:
        return [jax.local_devices(process)[0] for process in range(jax.process_count())]
    return own if local else jax.devices()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def run_alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on one device. Programs that share several can deadlock side by side."""
    token = _alone.set(True)
    try:
        return function(*arguments)
    finally:
        _alone.reset(token)


def to_host(tree: Any) -> Any:
    """Fetch a tree's arrays, with any parts that other processes hold."""

    def fetch(array: Any) -> Any:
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
    """Return freed memory to the system. glibc keeps it for each of XLA's threads, by the GB."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Not glibc.
        ctypes.CDLL(None).malloc_trim(0)


def _threads_needed(devices: int) -> int:
    """Count the threads with which XLA's CPU runtime cannot deadlock.

    Each device can block two of them: one that waits for the other devices or for a batched
    LAPACK call, and one that waits to launch the next program. Another has to stay free.
    """
    return 2 * devices + 1


def _configure() -> int:
    """Make each core a device, unless the user chose a count. Return XLA's thread count."""
    jax.config.update("jax_enable_x64", True)
    flag = re.search(r"host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    setting = jax.config.values["jax_num_cpu_devices"]
    default = int(flag[1]) if flag else min(usable_cores(), _MAX_CPU_DEVICES)
    devices = setting if setting > 0 else default
    try:
        jax.config.update("jax_num_cpu_devices", devices + 1)  # Any change fails once JAX runs.
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        return int(os.environ.get("PJRT_NPROC", 0))
    if devices > 1:
        os.environ.setdefault("PJRT_NPROC", str(max(usable_cores(), _threads_needed(devices))))
    return int(os.environ.get("PJRT_NPROC", 0))


_threads = _configure()
