"""Process-wide JAX settings, applied when stgp is imported."""

import contextlib
import contextvars
import ctypes
import functools
import gc
import os
import re
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from stgp._threads import Arguments, Result, guarded

with warnings.catch_warnings():  # A notebook without widgets gets text bars, which will do.
    warnings.filterwarnings("ignore", "IProgress")
    import tqdm.auto  # noqa: F401  # Before NumPyro imports it.

# Each device repeats the serial part of a program, so more than this wastes memory.
_MAX_CPU_DEVICES = 8
_USUAL_CHAINS = 4  # The devices that a user may still ask NumPyro for, after importing stgp.
_COUNT_FLAG = "--xla_force_host_platform_device_count"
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


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def solver_devices(*, local: bool = False) -> list[jax.Device]:
    """List the devices that solvers may share work among, in all processes unless `local`."""
    own = jax.local_devices()
    unsafe = own[0].platform == "cpu" and _threads_needed(len(own)) > _threads
    if is_alone() or (unsafe and (local or jax.process_count() == 1)):
        return own[:1]
    if unsafe:
        return [jax.local_devices(process)[0] for process in range(jax.process_count())]
    return own if local else jax.devices()


def is_alone() -> bool:
    """Whether this is a task, or a thread that others may run beside, and keeps to one device."""
    beside = threading.current_thread() is not threading.main_thread()
    return _alone.get() or (beside and jax.process_count() == 1)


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


def release_compiled_code() -> None:
    """Forget compiled programs before they use up the memory maps that Linux allows a process.

    A fit of a new shape keeps over a thousand of the usual 65,530, and at the limit XLA crashes.
    """
    with contextlib.suppress(OSError, ValueError):  # Not Linux.
        if _MAPS.read_bytes().count(b"\n") > int(_MAP_LIMIT.read_text()) // 2:
            jax.clear_caches()
            gc.collect()


def _threads_needed(devices: int) -> int:
    """Count the threads with which XLA's CPU runtime cannot deadlock.

    Each device can block two of them: one that waits for the other devices or for a batched
    LAPACK call, and one that waits to launch the next program. Another has to stay free.
    """
    return 2 * devices + 1


def _configure() -> int:
    """Make each core a device, unless the user chose a count. Return XLA's thread count."""
    jax.config.update("jax_enable_x64", True)
    if not _has_started():
        flags = os.environ.get("XLA_FLAGS", "").strip()
        devices = jax.config.values["jax_num_cpu_devices"]
        if devices <= 0 and (flag := re.search(rf"{_COUNT_FLAG}=(\d+)", flags)):
            devices = int(flag[1])
        if devices <= 0:
            devices = min(usable_cores(), _MAX_CPU_DEVICES)
            # JAX's own setting would overrule this flag, which is the one that NumPyro sets.
            if not flags or flags.startswith("-"):  # Anything else names a file of flags.
                os.environ["XLA_FLAGS"] = f"{_COUNT_FLAG}={devices} {flags}".strip()
            devices = max(devices, _USUAL_CHAINS)
        if devices > 1:
            os.environ.setdefault("PJRT_NPROC", str(max(usable_cores(), _threads_needed(devices))))
    return int(os.environ.get("PJRT_NPROC", 0))


def _has_started() -> bool:
    setting = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(setting) + 1)  # Fails once JAX runs.
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", setting)
    return False


_threads = _configure()
