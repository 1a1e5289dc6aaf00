"""Independence Metropolis: one value of the density per draw, and no gradient.

Proposals do not depend on the state. So they are drawn and accepted in NumPy, and all that is
compiled is the target's evaluation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
# Iterations whose proposals are made together. Even their rounding then ignores where chunks end.
_BATCH = 64


class State(NamedTuple):
    position: np.ndarray
    log_density: np.ndarray
    values: Sites


class _Candidates(NamedTuple):
    """All that is random in some steps."""

    position: np.ndarray
    log_proposal: np.ndarray
    words: np.ndarray  # Of the key that draws the composed sites.
    log_uniform: np.ndarray


class IndependentChains(Chains):
    """Each step proposes a position, with its composed sites, and accepts by a ratio of weights."""

    settings: Proposal
    states: State

    def __init__(
        self, target: Target, proposal: Proposal, chains: int, seed: int, journal: Journal
    ) -> None:
        self._seed, self._evaluate = seed, Evaluator(target, chains, self.longest_chunk)
        shapes = self._evaluate.shapes[1]
        values = {name: np.zeros((chains, *s.shape), s.dtype) for name, s in shapes.items()}
        # With no density yet, each chain starts at its first proposal.
        states = State(np.tile(proposal.center, (chains, 1)), np.full(chains, -np.inf), values)
        super().__init__(proposal, states, journal)

    def _call(self, size: int) -> tuple[State, Record]:
        with np.errstate(all="ignore"):
            drawn = self._candidates(size)
        candidates = State(drawn.position, *self._evaluate(drawn.position, drawn.words))
        with np.errstate(all="ignore"):  # A weight that is not a number is never accepted.
            log_weight = candidates.log_density - drawn.log_proposal
            current = self.states.log_density - self.settings.log_prob(self.states.position)
            held = _accept(current, log_weight, drawn.log_uniform)

        def follow(state: np.ndarray, proposed: np.ndarray) -> np.ndarray:
            choices = np.concatenate([state[:, None], proposed], axis=1)
            return choices[np.arange(self.count)[:, None], held]

        path = jax.tree.map(follow, self.states, candidates)
        steps = jax.tree.map(lambda array: array[:, 1:], path)
        stats = {"lp": steps.log_density, "accepted": np.diff(held) > 0}
        tuning = drawn.position, candidates.log_density.copy(), log_weight
        states = jax.tree.map(lambda array: array[:, -1].copy(), path)
        return states, Record(steps.values, stats, tuning)

    def _candidates(self, size: int) -> _Candidates:
        """Return those of the next steps, shaped (chain, step, ...)."""
        first, skipped = divmod(self._iteration, _BATCH)
        numbers = range(first, first + (skipped + max(size - 1, 0)) // _BATCH + 1)
        batches = [self._batch(chain, number) for chain in range(self.count) for number in numbers]

        def gather(*arrays: np.ndarray) -> np.ndarray:
            shape = self.count, len(numbers) * _BATCH, *arrays[0].shape[1:]
            return np.reshape(arrays, shape)[:, skipped : skipped + size].copy()

        return jax.tree.map(gather, *batches)

    def _batch(self, chain: int, number: int) -> _Candidates:
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(chain, number)))
        words = rng.integers(2**32, size=(_BATCH, 2), dtype=np.uint32)
        log_uniform = -rng.standard_exponential(_BATCH)
        position = self.settings.sample(rng, _BATCH)
        return _Candidates(position, self.settings.log_prob(position), words, log_uniform)


def _accept(current: np.ndarray, log_weight: np.ndarray, log_uniform: np.ndarray) -> np.ndarray:
    """Number the candidate that each chain holds at first, which is 0, and after each step."""
    held = np.zeros((len(current), log_weight.shape[1] + 1), int)
    for step, (new, threshold) in enumerate(zip(log_weight.T, log_uniform.T, strict=True), 1):
        accepted = threshold < new - current
        current = np.where(accepted, new, current)
        held[:, step] = step * accepted
    return np.maximum.accumulate(held, axis=1)


class Metropolis:
    """Chains with a proposal that is fitted during warm-up, and frozen while draws are kept."""

    def __init__(
        self, target: Target, laplace: Laplace, chains: int, seed: int, journal: Journal
    ) -> None:
        self._size = max(len(laplace.position), 1)
        self._history: list[Evidence] = []
        proposal = laplace_proposal(laplace, stray=min(0.3, 2 / self._size))
        self.chains = IndependentChains(target, proposal, chains, seed, journal)

    def warm_up(self, tick: Callable[[int], Any]) -> float:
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
    finite = log_weight[np.isfinite(log_weight)]
    return float(1 / np.sum(normalize(finite)[0] ** 2) / len(log_weight)) if finite.size else 0.0
