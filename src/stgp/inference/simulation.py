"""Run a NumPyro program forwards, with its observed sites drawn like any other."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from numpyro import handlers

from stgp.inference.target import on_device, trace_program
from stgp.solvers.compiling import quick_jit

Argument = TypeVar("Argument")

_PRIOR_DRAWS = 4000


def simulate(
    program: Callable[..., None],
    argument: object,
    count: int,
    key: jax.Array,
    given: Mapping[str, np.ndarray],
    tick: Callable[[], object],
) -> dict[str, np.ndarray]:
    """Return `count` draws of the sites, with the `given` ones (count, ...) held.

    Of the names that start with an underscore, only `_y` is kept.
    """
    (argument,), found = on_device((argument,)), []
    for index in range(count):
        values = {name: np.asarray(array[index]) for name, array in given.items()}
        found.append(jax.device_get(_run(program, argument, values, key, np.array(index))))
        tick()
    return {name: np.array([one[name] for one in found]) for name in found[0]}


@eqx.filter_jit
def _run(
    program: Callable[..., None],
    argument: object,
    values: Mapping[str, np.ndarray],
    key: jax.Array,
    index: np.ndarray,
) -> dict[str, jax.Array]:
    free = handlers.substitute(handlers.uncondition(program), values)
    trace = trace_program(free, (argument,), jax.random.fold_in(key, index))
    kept = [name for name, site in trace.items() if site["type"] in ("sample", "deterministic")]
    return {name: trace[name]["value"] for name in kept if name == "_y" or name[0] != "_"}


def draw_priors(
    program: Callable[[Argument], object], argument: Argument, names: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Return many prior draws of those named sites that the program has, and compute no more."""
    return jax.device_get(_draw_priors(program, on_device((argument,)), names))


@quick_jit
def _draw_priors(
    program: Callable[..., object], arguments: tuple[object, ...], names: tuple[str, ...]
) -> dict[str, jax.Array]:
    def one(key: jax.Array) -> dict[str, jax.Array]:
        trace = trace_program(program, arguments, key)
        return {name: trace[name]["value"] for name in names if name in trace}

    return jax.lax.map(one, jax.random.split(jax.random.key(0), _PRIOR_DRAWS))
