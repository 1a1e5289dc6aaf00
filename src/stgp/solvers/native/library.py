"""Load the native core if it can be used, and call it from JAX."""

import ctypes
import functools
import os
import re
import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from stgp._runtime import on_cpu, usable_cores
from stgp._warnings import warn
from stgp.solvers.native import build

LANES = 8
"""The core takes chunks of any multiple of so many sets."""

INSTRUCTIONS = ("portable", "avx2", "avx512")

_SETTING, _OFF = "STGP_NATIVE", ("0", "off")
_HANDLERS = (
    *("weights", "weights_gradient", "gram", "gram_gradient", "whiten", "whiten_gradient"),
    *("log_determinant", "squares", "station_products", "station_products_gradient"),
    *("indexed_products", "indexed_products_gradient"),
    *("most_correlated", "pair_entries"),
    *("filter", "filter_gradient", "eliminate_walks", "substitute_walks"),
    *("factor_blocks", "factor_band", "solve_band", "color_band", "multiply_band"),
    *("multiply", "multiply_transposed", "substitute", "substitute_transposed", "factor_precision"),
)
_REMEDY = "Install a C++ compiler, and stgp again with pip's --force-reinstall --no-cache-dir"

_loading = threading.Lock()


class Core(NamedTuple):
    """The library and the instructions that it uses, or None and the reason."""

    library: ctypes.CDLL | None
    note: str


class _Unusable(Exception):
    """Why the core cannot be used."""


def core() -> Core:
    """Load the core on first use. If a CPU has to do without it, say so then."""
    with _loading:
        return _load()


def in_use() -> bool:
    return core().library is not None


def call(
    name: str,
    results: Sequence[tuple[int, ...]],
    *arguments: jax.typing.ArrayLike,
    totals: int = 0,
    dtype: type = float,
) -> Sequence[jax.Array]:
    """Run a handler that gives arrays of these shapes.

    It adds to its last `totals` arguments, which become as many further results.
    """
    first = len(arguments) - totals
    shapes = [*results, *map(jax.numpy.shape, arguments[first:])]
    handler = jax.ffi.ffi_call(
        f"stgp_{name}",
        [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes],
        vmap_method="sequential",
        input_output_aliases={first + k: len(results) + k for k in range(totals)},
    )
    # Under pmap or shard_map, the other cores have work of their own.
    return handler(*arguments, alone=bool(jax.sharding.get_abstract_mesh().manual_axes))


def call_on_host(name: str, *arguments: np.ndarray | int) -> int:
    """Run a plain function on whole numbers and contiguous arrays, without Python's lock."""
    function = getattr(core().library, f"stgp_{name}")
    function.restype = ctypes.c_int64
    return function(*map(_to_c, arguments))


def _to_c(value: np.ndarray | int) -> ctypes.c_void_p | ctypes.c_int64:
    if not isinstance(value, np.ndarray):
        return ctypes.c_int64(value)
    assert value.flags.c_contiguous
    return ctypes.c_void_p(value.ctypes.data)


@functools.cache
def _load() -> Core:
    asked = os.environ.get(_SETTING, "").lower()
    if asked not in ("", "1", "on", *_OFF, *INSTRUCTIONS):
        raise ValueError(f"{_SETTING} must be 'off' or one of {INSTRUCTIONS}, not {asked!r}.")
    if asked in _OFF:
        return Core(None, f"{_SETTING} turns it off")
    if not on_cpu():  # This starts JAX. Before that, a handler that it refused would stop it.
        return Core(None, "it serves only CPUs")
    try:
        library = _open()
    except _Unusable as reason:
        warn(
            f"stgp's native core is not in use, since {reason}. The results are the same, but the "
            f"solvers are several times slower. {_REMEDY}. {_SETTING}=off hides this."
        )
        return Core(None, str(reason))
    most = INSTRUCTIONS.index(asked if asked in INSTRUCTIONS else INSTRUCTIONS[-1])
    library.stgp_set_threads(usable_cores())
    return Core(library, INSTRUCTIONS[library.stgp_set_instructions(most)])


def _open() -> ctypes.CDLL:
    if not build.LIBRARY.is_file():
        raise _Unusable("it was not compiled when stgp was installed")
    try:
        library = ctypes.CDLL(str(build.LIBRARY))
        library.stgp_sources.restype = ctypes.c_char_p
        if library.stgp_sources().decode() != build.fingerprint():
            raise _Unusable("its source has changed since it was compiled")
        major, minor = _ffi_version()
        if major != library.stgp_ffi_major() or minor < library.stgp_ffi_minor():
            raise _Unusable("it was compiled for another version of jaxlib")
        for name in _HANDLERS:
            handler = jax.ffi.pycapsule(getattr(library, f"stgp_{name}"))
            jax.ffi.register_ffi_target(f"stgp_{name}", handler)
    except (OSError, AttributeError, RuntimeError) as error:
        raise _Unusable(f"it could not be loaded ({error})") from error
    return library


def _ffi_version() -> tuple[int, int]:
    header = (build.ffi_headers() / "xla/ffi/api/c_api.h").read_text()
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(found.get("MAJOR", -1)), int(found.get("MINOR", -1))
