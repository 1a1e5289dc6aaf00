"""The one chain runner: chains side by side, advanced in compiled chunks."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from stgp._runtime import release_memory, solver_devices
from stgp.inference.target import Sites

_BUFFER = 64  # The most steps in a chunk.
_CHUNK_SECONDS = 1.0
_BY_CHAIN = PartitionSpec("chains")


class Record(NamedTuple):
    """What one step reports."""

    values: Sites
    stats: dict[str, Any]  # Kept for ArviZ's sample_stats.
    tuning: Any  # For the sampler's own adaptation.


Step = Callable[[Any, Any, jax.Array, Any], tuple[Any, Record]]
"""One chain's transition: ``(target, settings, key, state) -> (state, record)``."""


class Chains:
    """Chains that share a transition. Their `states` are stacked along a leading axis.

    A step's key depends only on the chain and the iteration. So draws do not depend on where
    chunks end, and chunks can be sized by the clock.

    Chains are vmapped, and a step may share its work among the devices. With `spread`, the chains
    are dealt to the devices instead, which suits steps that cannot be divided.
    """

    def __init__(
        self,
        step: Step,
        target: Any,
        settings: Any,
        states: Any,
        key: jax.Array,
        *,
        spread: bool = False,
    ) -> None:
        self.step, self.target, self.settings, self.states = step, target, settings, states
        self.count = len(jax.tree.leaves(states)[0])
        self._keys = jax.random.split(key, self.count)
        self._mesh = None
        if spread:  # The states stay on their devices, since they can be large.
            devices = solver_devices()
            used = max(n for n in range(1, len(devices) + 1) if self.count % n == 0)
            self._mesh = Mesh(np.array(devices[:used]), ("chains",))
            self.states = jax.device_put(states, NamedSharding(self._mesh, _BY_CHAIN))
            self.target = eqx.filter_shard(target, NamedSharding(self._mesh, PartitionSpec()))
        self._iteration = 0
        self._chunk = 1

    def advance(self, steps: int, tick: Callable[[int], Any]) -> Record:
        """Take `steps` steps in every chain; return NumPy records shaped (chain, step, ...)."""
        parts, stop = [], self._iteration + steps
        while self._iteration < stop:
            size, started = min(self._chunk, stop - self._iteration), time.perf_counter()
            # Host arrays keep the compiled function's input layout the same from call to call.
            settings, span = jax.device_get(self.settings), np.array([self._iteration, size])
            result = _run_chunk(
                self.step, self.target, settings, self.states, self._keys, span, self._mesh
            )
            self.states = result[0] if self._mesh else jax.device_get(result[0])
            records = jax.device_get(result[1])
            parts.append(jax.tree.map(lambda a, size=size: a[:size].swapaxes(0, 1), records))
            self._iteration += size
            fitting = size * _CHUNK_SECONDS / (time.perf_counter() - started)
            self._chunk = int(np.clip(fitting, 1, _BUFFER))
            if fitting < 0.5:  # Only steps on large data are this slow.
                release_memory()
            tick(size * self.count)
        return join(parts)


def join(parts: list[Record]) -> Record:
    """Join records (chain, step, ...) along their steps."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)


@eqx.filter_jit
def _run_chunk(
    step: Step,
    target: Any,
    settings: Any,
    states: Any,
    keys: jax.Array,
    span: Any,
    mesh: Mesh | None,
) -> tuple[Any, Record]:
    arrays, rest = eqx.partition((target, settings, span), eqx.is_array)

    def run(arrays: Any, keys: jax.Array, states: Any) -> tuple[Any, Record]:
        target, settings, span = eqx.combine(arrays, rest)

        @jax.jit  # Traced once, although it is used twice.
        def step_all(iteration: jax.Array, states: Any) -> tuple[Any, Record]:
            def one(chain: tuple[jax.Array, Any]) -> tuple[Any, Record]:
                return step(target, settings, jax.random.fold_in(chain[0], iteration), chain[1])

            return jax.vmap(one)((keys, states)) if mesh is None else lax.map(one, (keys, states))

        def body(index: jax.Array, carry: tuple[Any, Record]) -> tuple[Any, Record]:
            states, record = step_all(span[0] + index, carry[0])
            return states, jax.tree.map(lambda kept, new: kept.at[index].set(new), carry[1], record)

        shapes = jax.eval_shape(step_all, span[0], states)[1]
        buffers = jax.tree.map(lambda s: jnp.zeros((_BUFFER, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, span[1], body, (states, buffers))

    if mesh is None:
        return run(arrays, keys, states)
    inputs = PartitionSpec(), _BY_CHAIN, _BY_CHAIN
    outputs = _BY_CHAIN, PartitionSpec(None, "chains")
    spread = jax.shard_map(run, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return spread(arrays, keys, states)
