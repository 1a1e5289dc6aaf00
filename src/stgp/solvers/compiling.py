"""Spend no longer on compiling a program than running it repays."""

import enum
import functools
from collections.abc import Callable

import equinox as eqx
import jax

from stgp._runtime import on_cpu, usable_cores
from stgp._threads import Arguments, Result

_EMITTERS = "xla_cpu_use_fusion_emitters"


class Effort(enum.IntEnum):
    """How far a program is optimised for a CPU."""

    LEAST = 0  # Small arrays around calls to libraries. It compiles in a seventh of the time.
    SOME = 1  # Large arrays, BLAS and FFTs. It compiles in a third of the time, and runs as fast.
    FULL = 2  # Long loops of small operations.


def by_effort(
    function: Callable[Arguments, Result],
    jit: Callable[..., Callable[Arguments, Result]] = eqx.filter_jit,
) -> Callable[[Effort], Callable[Arguments, Result]]:
    """Return what compiles an outermost program with a given effort."""

    @functools.cache
    def jitted(effort: Effort) -> Callable[Arguments, Result]:
        return jit(function, compiler_options=_options(effort))

    def choose(effort: Effort) -> Callable[Arguments, Result]:
        is_ours = on_cpu() and not jax.config.values["jax_disable_most_optimizations"]
        return jitted(effort if is_ours else Effort.FULL)

    return choose


def quick_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `eqx.filter_jit`, for short-lived programs that spend their time in BLAS and FFTs."""
    jitted = by_effort(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):  # A GPU would keep three digits of seven.
            return jitted(Effort.SOME)(*arguments, **keywords)

    return call


def _options(effort: Effort) -> dict[str, bool | int]:
    if effort == Effort.FULL:
        return {}
    return _older_emitters() | {
        "xla_backend_optimization_level": int(effort),
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": usable_cores(),
    }


@functools.cache
def _older_emitters() -> dict[str, bool | int]:
    try:
        jax.jit(lambda value: value).lower(0.0).compile({_EMITTERS: False})
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA no longer have them.
        return {}
    return {_EMITTERS: False}
