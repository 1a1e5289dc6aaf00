"""Compile short-lived programs quickly."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax

from stgp._runtime import on_cpu, usable_cores
from stgp._threads import Arguments, Result

_EMITTERS = "xla_cpu_use_fusion_emitters"


def quick_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `eqx.filter_jit`, for outermost programs that spend their time in BLAS and FFTs.

    On a CPU they compile in a third of the time, and run as fast.
    """

    @functools.cache
    def jitted(unoptimized: bool) -> Callable[Arguments, Result]:
        options = _quick_options() if on_cpu() and not unoptimized else {}
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        unoptimized = jax.config.values["jax_disable_most_optimizations"]
        with jax.default_matmul_precision("highest"):  # A GPU would keep three digits of seven.
            return jitted(unoptimized)(*arguments, **keywords)

    return call


@functools.cache
def _quick_options() -> dict[str, bool | int]:
    passes = {
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": usable_cores(),
    }
    try:
        jax.jit(lambda value: value).lower(0.0).compile({_EMITTERS: False})
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA no longer have the older ones.
        return passes
    return passes | {_EMITTERS: False}
