"""Independence Metropolis: one value of the density per draw, and no gradient.

Proposals do not depend on the state. So they are drawn and accepted in NumPy, and all that is
compiled is the target's evaluation.

Ten proposals are weighed together, in a "turn" of ten steps. Picture them and the current state as
arcs of a circle, whose lengths are their importance weights. A uniform point of the state's arc is
then uniform on the circle, and stays so if it is moved by any fixed share of the circle (Calderhead
2014; Suwa and Todo 2010). The turn's draws are the arcs under evenly spaced points. They repeat far
less often than if each proposal were accepted or rejected by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from stgp.inference.evaluator import Evaluator
from stgp.inference.journal import Journal
from stgp.inference.mode import Laplace
from stgp.inference.proposal import Proposal, laplace_proposal, normalize
from stgp.inference.refitting import Evidence, refit
from stgp.inference.runner import Chains, Record
from stgp.inference.target import Sites, Target

_ROUNDS = (160, 160, 320, 640, 1280)  # Draws in each round of warm-up, over all chains.
_ENOUGH = (0.85, 0.75, 0.25, 0.2, 0.0)  # The importance ESS per draw that ends warm-up after each.
# Proposals are made for so many iterations at once, so that not even their rounding depends on
# where the runner pauses.
_BATCH = 64
_TURN = 10


class State(NamedTuple):
    position: np.ndarray
    log_density: np.ndarray
    values: Sites


class _Candidates(NamedTuple):
    """The proposals of some steps, with the other random numbers that those steps use."""

    position: np.ndarray
    log_proposal: np.ndarray
    words: np.ndarray  # Of the key that draws the composed sites.
    uniform: np.ndarray


class IndependentChains(Chains):
    """Each step proposes a position with its composed sites. `states` are from before this turn."""

    settings: Proposal
    states: State

    def __init__(
        self, target: Target, proposal: Proposal, chains: int, seed: int, journal: Journal
    ) -> None:
        self._seed = seed
        self._evaluate = Evaluator(target, chains, self.longest_batch + 2 * _TURN)
        shapes = self._evaluate.shapes[1]
        values = {name: np.zeros((chains, *s.shape), s.dtype) for name, s in shapes.items()}
        # With no density yet, a chain's start has no weight.
        states = State(np.tile(proposal.center, (chains, 1)), np.full(chains, -np.inf), values)
        self._begun: tuple[tuple[int, bytes], State] | None = None  # A turn's evaluated candidates.
        super().__init__(proposal, states, journal)

    def _call(self, size: int) -> tuple[State, Record]:
        done = self._iteration % _TURN
        first, length = self._iteration - done, -(-(done + size) // _TURN) * _TURN
        with np.errstate(all="ignore"):
            drawn = self._candidates(first, length)
        candidates = self._evaluated(drawn, first)
        with np.errstate(all="ignore"):
            log_weight = candidates.log_density - drawn.log_proposal
            current = self.states.log_density - self.settings.log_prob(self.states.position)
        held = _follow(current, log_weight, drawn.uniform)

        def follow(state: np.ndarray, proposed: np.ndarray) -> np.ndarray:
            choices = np.concatenate([state[:, None], proposed], axis=1)
            return choices[np.arange(self.count)[:, None], held]

        path = jax.tree.map(follow, self.states, candidates)
        steps = jax.tree.map(lambda array: array[:, 1:], path)
        stats = {"lp": steps.log_density, "accepted": _is_new(held)[:, 1:]}
        record = Record(steps.values, stats, (drawn.position, candidates.log_density, log_weight))
        ended = (done + size) // _TURN * _TURN
        return (
            jax.tree.map(lambda array: array[:, ended].copy(), path),
            jax.tree.map(lambda array: array[:, done : done + size].copy(), record),
        )

    def _evaluated(self, drawn: _Candidates, first: int) -> State:
        """Evaluate whole turns, but for one that the last call began with the same candidates."""
        label, known = (first, drawn.position[:, :_TURN].tobytes()), []
        if self._begun is not None and self._begun[0] == label:
            known = [self._begun[1]]
        position, words = (a[:, _TURN * len(known) :] for a in (drawn.position, drawn.words))
        parts = *known, State(position, *self._evaluate(position, words))
        found: State = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        last = jax.tree.map(lambda array: array[:, -_TURN:].copy(), found)
        self._begun = (first + drawn.position.shape[1] - _TURN, last.position.tobytes()), last
        return found

    def _candidates(self, iteration: int, size: int) -> _Candidates:
        """Return the candidates of `size` steps from an iteration on, shaped (chain, step, ...)."""
        first, skipped = divmod(iteration, _BATCH)
        numbers = range(first, first + (skipped + max(size - 1, 0)) // _BATCH + 1)
        batches = [self._batch(chain, number) for chain in range(self.count) for number in numbers]

        def gather(*arrays: np.ndarray) -> np.ndarray:
            shape = self.count, len(numbers) * _BATCH, *arrays[0].shape[1:]
            return np.reshape(arrays, shape)[:, skipped : skipped + size].copy()

        return jax.tree.map(gather, *batches)

    def _batch(self, chain: int, number: int) -> _Candidates:
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(chain, number)))
        words = rng.integers(2**32, size=(_BATCH, 2), dtype=np.uint32)
        position = self.settings.sample(rng, _BATCH)
        return _Candidates(position, self.settings.log_prob(position), words, rng.random(_BATCH))


def _follow(current: np.ndarray, log_weight: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return which candidate each chain holds after each step. Its first state is number 0."""
    # The points go out from the state on both sides in turn. So a heavy state is seldom kept again,
    # and correlations fall steadily with the lag, as estimates of the ESS assume.
    outwards = np.arange(1, _TURN // 2 + 1) / (_TURN + 1)
    shares = np.column_stack([outwards, 1 - outwards]).ravel()
    logs = np.column_stack([current, log_weight])
    logs = np.nan_to_num(logs, nan=-np.inf, posinf=1e300, neginf=-np.inf)
    held = np.zeros(logs.shape, int)
    for first in range(0, log_weight.shape[1], _TURN):
        fresh = first + np.arange(1, _TURN + 1)
        numbers = np.column_stack([held[:, first], np.tile(fresh, (len(held), 1))])
        own = np.take_along_axis(logs, numbers, axis=1)
        own[np.isneginf(own).all(axis=1), 0] = 0.0
        ends = np.cumsum(np.exp(own - own.max(axis=1, keepdims=True)), axis=1)
        points = (uniform[:, first, None] * ends[:, :1] + shares * ends[:, -1:]) % ends[:, -1:]
        arcs = np.sum(points[..., None] >= ends[:, None], axis=2)
        held[:, fresh] = np.take_along_axis(numbers, arcs, axis=1)
    return held


def _is_new(held: np.ndarray) -> np.ndarray:
    """Mark the step at which each candidate is first held."""
    marks = np.zeros(held.shape, bool)
    for chain, numbers in enumerate(held):
        marks[chain, np.unique(numbers, return_index=True)[1]] = True
    return marks


class Metropolis:
    """Chains with a proposal that is fitted during warm-up, and frozen while draws are kept."""

    def __init__(
        self, target: Target, laplace: Laplace, chains: int, seed: int, journal: Journal
    ) -> None:
        self._size = max(len(laplace.position), 1)
        self._history: list[Evidence] = []
        proposal = laplace_proposal(laplace, stray=min(0.3, 2 / self._size))
        self.chains = IndependentChains(target, proposal, chains, seed, journal)

    def warm_up(self, tick: Callable[[int], object]) -> float:
        """Refit the proposal in rounds. Return the last round's acceptance rate."""
        for draws, enough in zip(_ROUNDS, _ENOUGH, strict=True):
            record = self.chains.advance(-(-draws // self.chains.count), tick)
            self.learn(record)
            if _efficiency(record.tuning[2].ravel()) >= enough:
                break
        return float(record.stats["accepted"].mean())

    def learn(self, record: Record) -> None:
        """Refit the proposal to the candidates in a record, and to all earlier ones."""
        positions, log_target, _ = record.tuning
        if positions.size == 0:
            return
        positions = positions.reshape(log_target.size, -1)
        self._history.append(Evidence(self.chains.settings, positions, log_target.ravel()))
        stray = np.array(min(0.15, 1.2 / self._size))
        self.chains.settings = refit(self._history)._replace(stray=stray)


def _efficiency(log_weight: np.ndarray) -> float:
    """Return the importance-sampling ESS per draw."""
    finite = log_weight[np.isfinite(log_weight)]
    return float(1 / np.sum(normalize(finite)[0] ** 2) / len(log_weight)) if finite.size else 0.0
