"""Work through many small problems in cache-sized chunks."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp._runtime import on_cpu
from stgp._threads import Result
from stgp.solvers.devices import device_count
from stgp.solvers.native import library

Array = TypeVar("Array", np.ndarray, jax.Array)
Total = TypeVar("Total")
Chunk = TypeVar("Chunk")

SparseRows = tuple[jax.Array, jax.Array, jax.Array]
"""The sets, the patterns and the weights of a `stgp.solvers.vecchia.triangular.Triangular`."""


def batch_size() -> int:
    """Return how many conditioning sets JAX factorises at once.

    On a CPU, they and their factors take 512 kB with 25 neighbours. A GPU needs far more at once.
    """
    return 64 if on_cpu() else 4096


def chunk_size() -> int:
    """Return the sets in a chunk: a vector's worth for the native core, and a batch for JAX."""
    return library.LANES if library.in_use() else batch_size()


def padded_count(items: int, devices: int) -> int:
    """Round up to whole batches, with the core too: a saved sampler's state has this length."""
    return items + -items % (devices * batch_size())


def devices_for(items: int) -> int:
    """Choose how many devices share so many sets. The native core's threads need only one."""
    return 1 if library.in_use() and jax.process_count() == 1 else device_count(items)


def to_chunks(array: np.ndarray, count: int, size: int, fill: float | None = None) -> np.ndarray:
    """Pad (items, ...) to `count` items, with `fill` or else with the last, and chunk them."""
    padding = np.repeat(array[-1:], count - len(array), axis=0)
    if fill is not None:
        padding[:] = fill
    return np.ascontiguousarray(chunked(np.concatenate([array, padding]), size))


def chunked(array: Array, size: int) -> Array:
    """Turn (items, ...) into (chunks, ..., size)."""
    return array.reshape(-1, size, *array.shape[1:]).transpose(0, *range(2, array.ndim + 1), 1)


def unchunked(array: jax.Array) -> jax.Array:
    """Turn (chunks, slots, size) into (items and padding, slots)."""
    return array.swapaxes(1, 2).reshape(-1, array.shape[1])


def sweep(
    step: Callable[[Total, Chunk], tuple[Total, Result]], chunks: Chunk, total: Total
) -> tuple[Total, Result]:
    """Scan ``total, output = step(total, chunk)``; return the total and the stacked outputs."""

    def load(index: int | jax.Array) -> Chunk:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), chunks)

    # Each step loads the next step's chunk. A load in the step that uses it is fused into the
    # arithmetic, which jaxlib 0.10 then fails to vectorise.
    def advance(carry: tuple[Total, Chunk], index: jax.Array) -> tuple[tuple[Total, Chunk], Result]:
        total, output = step(*carry)
        return (total, load(index + 1)), output

    count = len(jax.tree.leaves(chunks)[0])
    (total, _), outputs = lax.scan(advance, (total, load(0)), jnp.arange(count))
    return total, outputs


def gather(array: jax.Array, index: jax.Array | np.ndarray) -> jax.Array:
    """Return ``array[index]`` for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter_add(array: jax.Array, index: jax.Array, values: jax.Array) -> jax.Array:
    """Add values at indices that are known to be in range."""
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def apart(function: Callable[..., Result], *arrays: jax.Array) -> Result:
    """Call a function with its inputs and outputs held in memory. NaN in gives NaN out.

    Left alone, XLA fuses neighbouring steps, which can repeat work and give scalar code. It drops
    ``optimization_barrier`` before fusing, but cannot fuse through a conditional.
    """
    shapes = jax.eval_shape(function, *arrays)

    def failed(*_: jax.Array) -> Result:
        return jax.tree.map(lambda s: jnp.full(s.shape, jnp.nan).astype(s.dtype), shapes)

    return lax.cond(jnp.isnan(arrays[0][(0,) * arrays[0].ndim]), failed, function, *arrays)
