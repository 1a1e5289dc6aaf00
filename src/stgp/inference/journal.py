"""What a run has computed so far, from which another process can replay it.

A sampler's decisions depend only on its modes and on its chains' records. So a resumed run takes
the same path as the first, reading those from the journal until it has caught up. No warm-up needs
to know how to save itself.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from stgp._runtime import agreed
from stgp.inference.mode import Laplace, value_and_gradient
from stgp.inference.target import Sites, Target

SAVE_SECONDS = 10.0  # The least time between checkpoints.
WORK_PER_SAVE = 20  # The same, as a multiple of the time that the last one took.

_CHANGED = (
    "The saved run belongs to another model, as its {} shows. Has a kernel class, a prior or a "
    "program changed since? Restore it, or fit anew with another checkpoint."
)


class Bookmark(NamedTuple):
    """Where chains stopped: the leaves of their tuning and of their states."""

    iteration: int
    settings: list[np.ndarray]
    states: list[np.ndarray]


class Mode(NamedTuple):
    position: np.ndarray
    root: np.ndarray
    log_density: np.ndarray

    @property
    def laplace(self) -> Laplace:
        return Laplace(self.position, self.root)


@dataclasses.dataclass
class Tape:
    """One set of chains so far: the leaves of its records (chain, step, ...) and latest states."""

    parts: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    states: list[np.ndarray] = dataclasses.field(default_factory=list)
    steps: int = 0
    thinned: dict[int, Sites] = dataclasses.field(default_factory=dict)  # To replay, by draw.

    def append(self, record: PyTree, states: PyTree) -> None:
        self.parts.append(leaves(record))
        self.states = jax.tree.leaves(states)
        self.steps += self.parts[-1][0].shape[1]

    def records(self) -> list[np.ndarray]:
        if len(self.parts) > 1:
            self.parts = [[np.concatenate(a, axis=1) for a in zip(*self.parts, strict=True)]]
        return self.parts[0] if self.parts else []


@dataclasses.dataclass
class Journal:
    """A run's modes and tapes, in the order in which it made them.

    `write(samples)` saves a checkpoint, with the draws that are kept so far or with None.
    Without it, no tapes are recorded.
    """

    modes: list[Mode] = dataclasses.field(default_factory=list)
    tapes: list[Tape] = dataclasses.field(default_factory=list)
    write: Callable[[Any], None] | None = None
    interrupted: bool = False
    _modes_used: int = 0
    _tapes_used: int = 0
    _deadline: float = math.inf

    @property
    def recording(self) -> bool:
        return self.write is not None

    @property
    def due(self) -> bool:
        """Whether to pause now. A run that has tapes left to replay never pauses."""
        late = self.recording and agreed(time.monotonic() >= self._deadline)
        return (late or self.interrupted) and self._tapes_used == len(self.tapes)

    def start_clock(self, cost: float = 0.0) -> None:
        if self.recording:
            self._deadline = time.monotonic() + max(SAVE_SECONDS, WORK_PER_SAVE * cost)

    def save(self, samples: object) -> None:
        if self.write is not None:
            started = time.monotonic()
            self.write(samples)
            self.start_clock(time.monotonic() - started)

    def mode(self, target: Target, search: Callable[[], Laplace], checked: bool = True) -> Mode:
        """Recall the next mode, or else search for it. If `checked`, verify a recalled density."""
        self._modes_used += 1
        if self._modes_used > len(self.modes):
            found = search()
            self.modes.append(Mode(*found, _log_density(target, found.position)))
            if self.due:
                self.save(None)
            return self.modes[-1]
        position, _, saved = mode = self.modes[self._modes_used - 1]
        if len(position) != target.size:
            raise ValueError(_CHANGED.format("number of parameters"))
        if checked and not np.isclose(_log_density(target, position), saved, rtol=1e-9, atol=1e-4):
            raise ValueError(_CHANGED.format("log density"))
        return mode

    def next_tape(self) -> Tape:
        self._tapes_used += 1
        if self._tapes_used > len(self.tapes):
            self.tapes.append(Tape())
        return self.tapes[self._tapes_used - 1]


def leaves(tree: PyTree) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def refill(like: PyTree, arrays: list[np.ndarray], axis: int = 0) -> PyTree:
    """Give saved leaves the structure of a tree whose shapes they match, from `axis` on."""
    old, structure = jax.tree.flatten(like)
    if [np.shape(leaf)[axis:] for leaf in old] != [array.shape[axis:] for array in arrays]:
        raise ValueError(_CHANGED.format("sampler's state"))
    return jax.tree.unflatten(structure, arrays)


def _log_density(target: Target, position: np.ndarray) -> np.ndarray:
    return np.asarray(value_and_gradient(target, position)[0])
