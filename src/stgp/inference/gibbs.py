"""Compose Gibbs blocks into a Gibbs sampler, tune them, and keep large entries thinned."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stgp._runtime import release_memory, to_host
from stgp._threads import TRACING
from stgp.inference.blocks import Block, Move, State
from stgp.inference.journal import Bookmark, Journal
from stgp.inference.runner import CompiledChains, Record, join, length
from stgp.solvers.compiling import Effort

_WINDOW = 10  # Sweeps between changes of tuning.
_MIN_WINDOWS, _MAX_WINDOWS = 5, 100
_REMEMBERED = 25  # The most windows whose positions are held.
_MAX_THINNED_DRAWS, _MAX_THINNED_BYTES = 1200, 300e6


class Gibbs(eqx.Module):
    """Blocks that are applied in turn, their data, and where the chains start."""

    blocks: tuple[Block, ...]
    data: PyTree
    start: State
    thinned: tuple[str, ...] = eqx.field(static=True, default=())
    patience: int = eqx.field(static=True, default=1)  # Multiplies the cap on the draws.
    effort: Effort = eqx.field(static=True, default=Effort.FULL)


def sweep(
    gibbs: Gibbs, tunings: Sequence[PyTree], key: jax.Array, state: State
) -> tuple[State, Record]:
    """Apply every block once."""
    moves, stats = [], {}
    keys = jax.random.split(key, len(gibbs.blocks))
    for index, (block, tuning) in enumerate(zip(gibbs.blocks, tunings, strict=True)):
        with TRACING:  # A block may take its density from a NumPyro program.
            move = block.step(keys[index], state, gibbs.data, tuning)
        state = state | {k: _checked(index, k, v, state) for k, v in move.updates.items()}
        moves.append(move._replace(updates={}))
        if move.acceptance is not None:
            stats[f"acceptance_rate_{block.label}"] = move.acceptance
        if move.diverging is not None:
            stats["diverging"] = stats.get("diverging", False) | move.diverging
    values = {k: v for k, v in state.items() if k[0] != "_" and k not in gibbs.thinned}
    return state, Record(values, stats, moves)


def _checked(index: int, name: str, value: PyTree, state: State) -> PyTree:
    """Give a block's new value the types of the entry that it replaces."""
    new, old = (jax.tree.map(jnp.shape, entry) for entry in (value, state.get(name)))
    if name not in state or new != old:
        found = f"has shape {old}" if name in state else "lacks it"
        raise ValueError(
            f"Block {index} gives {name!r} with shape {new}, but the start {found}. "
            "Give every entry a starting value of its own shape."
        )

    def cast(array: ArrayLike, like: jax.Array) -> jax.Array:
        if not np.can_cast(jnp.result_type(array), like.dtype, "same_kind"):
            raise ValueError(f"Block {index} gives floats for {name!r}. Start it with floats too.")
        return jnp.asarray(array, like.dtype)

    return jax.tree.map(cast, value, state[name])


class GibbsChains:
    """Chains that also hold evenly spaced draws of the thinned entries, in bounded memory."""

    def __init__(self, gibbs: Gibbs, count: int, key: jax.Array, journal: Journal) -> None:
        self._blocks, self._names = gibbs.blocks, gibbs.thinned
        start = jax.tree.map(np.asarray, gibbs.start)
        tunings = [block.start(start) for block in gibbs.blocks]
        states = jax.tree.map(lambda value: np.broadcast_to(value, (count, *value.shape)), start)
        target = Gibbs(gibbs.blocks, gibbs.data, {}, gibbs.thinned, effort=gibbs.effort)
        release_memory()
        self._chains = CompiledChains(sweep, target, tunings, states, key, journal, spread=True)
        size = max(1, sum(start[name].nbytes for name in self._names))
        self._room = max(2, int(min(_MAX_THINNED_DRAWS, _MAX_THINNED_BYTES / size) // count))
        self._stride, self._done = 1, 0
        self._kept: dict[int, State] = {}

    def warm_up(self, tick: Callable[[int], object]) -> None:
        """Tune the blocks until adaptation has finished in all of them, or the limit is reached."""
        history: list[Record] = []
        for window in range(1, _MAX_WINDOWS + 1):
            latest = self._step(_WINDOW, tick)
            history = [*history, latest._replace(values={})][-min(-(-window // 2), _REMEMBERED) :]
            pooled: Sequence[Move] = join(history).tuning
            results = [
                block.adapt(tuning, now._replace(position=past.position), window)
                for block, tuning, now, past in zip(
                    self._blocks, self._chains.settings, latest.tuning, pooled, strict=True
                )
            ]
            self._chains.settings = [tuning for tuning, _ in results]
            if window >= _MIN_WINDOWS and all(finished for _, finished in results):
                break
        for block, moves in zip(self._blocks, pooled, strict=True):
            if moves.acceptance is not None and not (moves.acceptance > 0).any(axis=1).all():
                raise FloatingPointError(
                    f"The block for {block.label!r} accepted nothing in warm-up. Check that its "
                    "log density is finite around the start."
                )

    @property
    def due(self) -> bool:
        return self._chains.due

    def advance(
        self, steps: int, tick: Callable[[int], object], *, pausing: bool = False
    ) -> Record:
        """Take steps that are kept."""
        parts, stop = [], self._done + steps
        while self._done < stop:
            size = -self._done % self._stride + 1 if self._names else steps
            record = self._step(min(size, stop - self._done), tick, pausing)
            parts.append(record._replace(tuning=None))
            self._done += length(record)
            if self._names and (self._done - 1) % self._stride == 0:
                self._keep(self._done - 1)
            if pausing and self.due:
                break
        return join(parts)

    def thinned(self) -> tuple[State, np.ndarray]:
        """Return the entries that were held (chain, draw, ...), and the numbers of their draws."""
        kept = self._kept.values()
        arrays = {name: np.stack([state[name] for state in kept], axis=1) for name in self._names}
        return arrays, np.array(list(self._kept), int)

    def bookmark(self) -> Bookmark:
        return self._chains.bookmark()

    def restore(self, bookmark: Bookmark, done: int, kept: dict[int, State]) -> None:
        """Go on from where other chains stopped, after `done` draws."""
        self._chains.restore(bookmark)
        self._done, self._kept = done, kept
        self._stride = list(kept)[1] if len(kept) > 1 else 1

    def _keep(self, draw: int) -> None:
        state = {name: np.array(to_host(self._chains.states[name])) for name in self._names}
        # In a replay the states are stale. Draws that the tape lacks will be thinned out again.
        self._kept[draw] = self._chains.tape.thinned.pop(draw, state)
        if len(self._kept) > self._room:
            self._stride *= 2
            self._kept = {k: v for k, v in self._kept.items() if k % self._stride == 0}

    def _step(self, steps: int, tick: Callable[[int], object], pausing: bool = False) -> Record:
        record = self._chains.advance(steps, tick, pausing=pausing)
        for name, value in self._chains.states.items():
            if name[0] != "_" and np.isnan(to_host(value)).any():
                raise FloatingPointError(
                    f"The sampler gave NaN for {name!r}. Check that its start lies where the "
                    "density is positive, and that the priors suit the data's units."
                )
        return record
