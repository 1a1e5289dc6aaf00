"""Work through many small problems in cache-sized chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp._runtime import on_cpu
from stgp.solvers.devices import place


def chunk_size() -> int:
    """On a CPU, a chunk and its factors take 512 kB of cache at m = 25. A GPU wants many lanes."""
    return 64 if on_cpu() else 4096


def to_chunks(
    array: np.ndarray, devices: int, fill: float | None = None, *, size: int | None = None
) -> jax.Array:
    """Turn (items, ...) into (chunks, ..., chunk size), with as many chunks on each device.

    The last chunks are padded with `fill`, or else with copies of the last item.
    """
    size = size or chunk_size()
    padding = np.repeat(array[-1:], -len(array) % (devices * size), axis=0)
    if fill is not None:
        padding[:] = fill
    array = np.concatenate([array, padding]).reshape(-1, size, *array.shape[1:])
    return place(np.ascontiguousarray(np.moveaxis(array, 1, -1)), devices)


def from_chunks(array: jax.Array) -> jax.Array:
    """Turn (chunks, slots, chunk size) into (slots, items and padding)."""
    return array.swapaxes(0, 1).reshape(array.shape[1], -1)


def sweep(step: Callable[[Any, Any], tuple[Any, Any]], chunks: Any, total: Any = None) -> Any:
    """Scan ``total, output = step(total, chunk)``; return the total and the stacked outputs."""

    def load(index: Any) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), chunks)

    # Each step loads the next step's chunk. A load in the step that uses it is fused into the
    # arithmetic, which jaxlib 0.10 then fails to vectorise.
    def advance(carry: tuple[Any, Any], index: jax.Array) -> tuple[tuple[Any, Any], Any]:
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


def apart(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    """Call a function with its inputs and outputs held in memory. NaN in gives NaN out.

    Left alone, XLA fuses neighbouring steps, which can repeat work and give scalar code. It drops
    ``optimization_barrier`` before fusing, but cannot fuse through a conditional.
    """
    shapes = jax.eval_shape(function, *arrays)

    def failed(*_: jax.Array) -> Any:
        return jax.tree.map(lambda s: jnp.full(s.shape, jnp.nan).astype(s.dtype), shapes)

    return lax.cond(jnp.isnan(arrays[0][(0,) * arrays[0].ndim]), failed, function, *arrays)
