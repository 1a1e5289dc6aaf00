"""Process-wide JAX settings, applied as soon as both stgp and JAX have been imported.

Importing JAX takes most of a second, which ``stgp --help`` should not wait for. So nothing here
imports it first. Environment variables would not do, since child processes inherit them.
"""

import importlib.util
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

from stgp._cache import install_cache

# Each device repeats the serial part of a program, so more than this wastes memory.
_MAX_CPU_DEVICES = 8
_USUAL_CHAINS = 4  # The devices that a user may still ask NumPyro for, after importing stgp.
_COUNT_FLAG = "--xla_force_host_platform_device_count"

_threads = 0


def configure_jax() -> None:
    """Apply the settings now if JAX has been imported, and otherwise when its import ends."""
    if "jax" in sys.modules:
        _configure()
    else:
        sys.meta_path.insert(0, _JaxFinder())


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_threads_for(devices: int) -> bool:
    """Whether XLA's CPU runtime can run a program on this many devices without a deadlock."""
    return _threads_needed(devices) <= _threads


class _JaxFinder:
    """Finds JAX by the usual means, and has it loaded by `_JaxLoader`.

    It stays in `sys.meta_path`, since removing it would make another thread's import skip a finder.
    """

    def __init__(self) -> None:
        self._searching = False  # Python calls finders under its import lock.

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _JaxLoader(spec, spec.loader)
        return spec


class _JaxLoader(Loader):
    """Runs JAX's own loader, and then applies the settings."""

    def __init__(self, spec: ModuleSpec, loader: Loader) -> None:
        self._spec, self._loader = spec, loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        _configure()


def _configure() -> None:
    global _threads
    import jax

    with warnings.catch_warnings():  # A notebook without widgets gets text bars, which will do.
        warnings.filterwarnings("ignore", "IProgress")
        import tqdm.auto  # noqa: F401  # Before NumPyro imports it.

    jax.config.update("jax_enable_x64", True)
    if not _has_started():
        _share_cores(jax.config.values["jax_num_cpu_devices"])
    _threads = int(os.environ.get("PJRT_NPROC", 0))
    install_cache()


def _share_cores(devices: int) -> None:
    """Make each core a device, unless the user chose a count, and ask for threads to match."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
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


def _threads_needed(devices: int) -> int:
    """Count the threads with which XLA's CPU runtime cannot deadlock.

    Each device can block two of them: one that waits for the other devices or for a batched
    LAPACK call, and one that waits to launch the next program. Another has to stay free.
    """
    return 2 * devices + 1


def _has_started() -> bool:
    import jax

    setting = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(setting) + 1)  # Fails once JAX runs.
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", setting)
    return False
