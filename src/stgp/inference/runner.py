"""Advance chains side by side, in batches of steps that each take about a second."""

import abc
import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from stgp._runtime import on_cpu, release_memory, solver_devices, to_host
from stgp.inference.journal import Bookmark, Journal, leaves, refill
from stgp.inference.target import Sites
from stgp.solvers.compiling import Effort, by_effort

_BUFFER = 64  # The most steps in a batch.
_BATCH_SECONDS = 1.0
_SHARED = 8  # The steps in a batch, if several processes run the chains together.
_BY_CHAIN = PartitionSpec("chains")


class Record(NamedTuple):
    """What one step reports."""

    values: Sites
    stats: Sites  # Kept for ArviZ's sample_stats.
    tuning: PyTree  # For the sampler's own adaptation.


Step = Callable[[PyTree, PyTree, jax.Array, PyTree], tuple[PyTree, Record]]
"""One chain's transition: `(target, settings, key, state) -> (state, record)`."""


class Chains(abc.ABC):
    """Chains that share a transition and its `settings`. Their `states` are stacked by chain.

    A step's random numbers depend only on the chain and the iteration. So draws do not depend on
    where batches end, and batches can be sized by the clock.
    """

    def __init__(self, settings: PyTree, states: PyTree, journal: Journal) -> None:
        self.settings, self.states = settings, states
        self.count = len(jax.tree.leaves(states)[0])
        self._journal, self.tape = journal, journal.next_tape()
        self._iteration = self._first = 0
        self._batch_size = 1
        self._blank: Record | None = None

    @property
    def longest_batch(self) -> int:
        return _BUFFER

    @property
    def behind(self) -> bool:
        """Whether the chains are still replaying their tape, and their `states` are stale."""
        return self._iteration - self._first < self.tape.steps

    @property
    def due(self) -> bool:
        """Whether to pause now, for a checkpoint or for Ctrl-C."""
        return not self.behind and self._journal.due

    def advance(
        self, steps: int, tick: Callable[[int], object], *, pausing: bool = False
    ) -> Record:
        """Take `steps` steps in every chain; return NumPy records shaped (chain, step, ...).

        With `pausing`, it returns early when a pause is `due`, and leaves that to the caller.
        """
        parts, stop = [], self._iteration + steps
        while self._iteration < stop:
            parts.append((self._replay if self.behind else self._run)(stop - self._iteration))
            self._iteration += length(parts[-1])
            tick(length(parts[-1]) * self.count)
            if self.due:
                if pausing:
                    break
                self._journal.save(None)
        return join(parts)

    def bookmark(self) -> Bookmark:
        return Bookmark(self._iteration, leaves(self.settings), leaves(to_host(self.states)))

    def restore(self, bookmark: Bookmark) -> None:
        """Go on from where other chains of the same kind stopped."""
        self._iteration = self._first = bookmark.iteration
        self.settings = refill(self.settings, bookmark.settings)
        self._set_states(bookmark.states)

    def _run(self, most: int) -> Record:
        size, started = min(self._batch_size, most), time.perf_counter()
        self.states, record = self._call(size)
        fitting = size * _BATCH_SECONDS / (time.perf_counter() - started)
        # Processes have to agree on their batches, so they cannot go by their clocks.
        self._batch_size = (
            int(np.clip(fitting, 1, _BUFFER)) if jax.process_count() == 1 else _SHARED
        )
        if fitting < 0.5:  # Only steps on large data are this slow.
            release_memory()
        if self._journal.recording:
            self.tape.append(record, to_host(self.states))
        return record

    def _replay(self, most: int) -> Record:
        self._blank = self._blank or self._call(0)[1]  # A tape holds no structure.
        start = self._iteration - self._first
        if start + most >= self.tape.steps:
            self._set_states(self.tape.states)
        arrays = [array[:, start : start + most] for array in self.tape.records()]
        return refill(self._blank, arrays, axis=2)

    @abc.abstractmethod
    def _call(self, size: int) -> tuple[object, Record]:
        """Return the states after `size` more steps, and their records."""

    def _set_states(self, arrays: list[np.ndarray]) -> None:
        self.states = refill(self.states, arrays)


class CompiledChains(Chains):
    """Chains whose whole `step` is compiled.

    They are vmapped, and a step may share its work among the devices. With `spread`, the chains
    are dealt to the devices instead, which suits steps that cannot be divided.
    """

    def __init__(
        self,
        step: Step,
        target: PyTree,
        settings: object,
        states: object,
        key: jax.Array,
        journal: Journal,
        *,
        spread: bool = False,
    ) -> None:
        super().__init__(settings, states, journal)
        self.step, self.target = step, target
        self._keys = jax.random.split(key, self.count)
        self._mesh = _deal(self.count) if spread else None
        if self._mesh:  # The states stay on their devices, since they can be large.
            self.states = jax.device_put(states, NamedSharding(self._mesh, _BY_CHAIN))
            self.target = eqx.filter_shard(target, NamedSharding(self._mesh, PartitionSpec()))

    def _call(self, size: int) -> tuple[object, Record]:
        # Host arrays keep the compiled function's input layout the same from call to call.
        settings, span = jax.device_get(self.settings), np.array([self._iteration, size])
        states, records = _run_batch(max(self.target.effort, Effort.SOME))(
            self.step, self.target, settings, self.states, self._keys, span, self._mesh
        )
        states = states if self._mesh else jax.device_get(states)
        return states, jax.tree.map(lambda a: a[:size].swapaxes(0, 1).copy(), to_host(records))

    def _set_states(self, arrays: list[np.ndarray]) -> None:
        super()._set_states(arrays)
        if self._mesh:
            self.states = jax.device_put(self.states, NamedSharding(self._mesh, _BY_CHAIN))


def _deal(chains: int) -> Mesh:
    """Choose the most devices that can hold equal numbers of chains, in all processes or in one."""
    devices = solver_devices()
    if chains % len(devices):
        devices = solver_devices(local=True)
    used = max(count for count in range(1, len(devices) + 1) if chains % count == 0)
    return Mesh(np.array(devices[:used]), ("chains",))


def length(record: Record) -> int:
    """Count the steps in a record (chain, step, ...)."""
    return jax.tree.leaves(record)[0].shape[1]


def join(parts: list[Record]) -> Record:
    """Join records (chain, step, ...) along their steps."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)


@by_effort
def _run_batch(
    step: Step,
    target: PyTree,
    settings: PyTree,
    states: PyTree,
    keys: jax.Array,
    span: np.ndarray,
    mesh: Mesh | None,
) -> tuple[PyTree, Record]:
    arrays, rest = eqx.partition((target, settings, span), eqx.is_array)

    def run(arrays: PyTree, keys: jax.Array, states: PyTree) -> tuple[PyTree, Record]:
        target, settings, span = eqx.combine(arrays, rest)

        @jax.jit  # Traced once, although it is used twice.
        def step_all(iteration: jax.Array, states: PyTree) -> tuple[PyTree, Record]:
            def one(chain: tuple[jax.Array, PyTree]) -> tuple[PyTree, Record]:
                return step(target, settings, jax.random.fold_in(chain[0], iteration), chain[1])

            # A core's chains take turns, to stay in its cache. A GPU wants them all at once.
            in_turn = mesh is not None and on_cpu()
            return lax.map(one, (keys, states)) if in_turn else jax.vmap(one)((keys, states))

        def body(index: jax.Array, carry: tuple[PyTree, Record]) -> tuple[PyTree, Record]:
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
