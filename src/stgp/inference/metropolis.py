"""Independence Metropolis: one value of the density per draw, and no gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from stgp.inference.journal import Journal
from stgp.inference.mode import Laplace
from stgp.inference.proposal import Evidence, Proposal, laplace_proposal, refit
from stgp.inference.runner import Chains, Record
from stgp.inference.target import Sites, Target

_ROUNDS = (160, 160, 320, 640, 1280)  # Draws in each round of warm-up, over all chains.
_ENOUGH = (0.85, 0.75, 0.25, 0.2, 0.0)  # The importance ESS per draw that ends warm-up after each.


class State(NamedTuple):
    position: Any
    log_density: Any
    values: Sites


def step(target: Target, proposal: Proposal, key: jax.Array, state: State) -> tuple[State, Record]:
    """Propose a position, with its composed sites, and accept it by the ratio of weights."""
    proposal_key, site_key, accept_key = jax.random.split(key, 3)
    position = proposal.sample(proposal_key)
    candidate = State(position, *target.evaluate(position, site_key))
    log_proposal = proposal.log_prob(jnp.stack([position, state.position]))
    new, old = jnp.stack([candidate.log_density, state.log_density]) - log_proposal
    accepted = jnp.log(jax.random.uniform(accept_key)) < new - old
    state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), candidate, state)
    stats = {"lp": state.log_density, "accepted": accepted}
    return state, Record(state.values, stats, (position, candidate.log_density, new))


class Metropolis:
    """Chains with a proposal that is fitted during warm-up, and frozen while draws are kept."""

    def __init__(
        self, target: Target, laplace: Laplace, chains: int, key: jax.Array, journal: Journal
    ) -> None:
        self._size = max(len(laplace.position), 1)
        self._history: list[Evidence] = []
        # With no density yet, each chain starts at its first proposal.
        values = target.shapes(laplace.position)
        states = State(
            np.tile(laplace.position, (chains, 1)),
            np.full(chains, -np.inf),
            jax.tree.map(lambda s: np.zeros((chains, *s.shape), s.dtype), values),
        )
        proposal = laplace_proposal(laplace, stray=min(0.3, 2 / self._size))
        self.chains = Chains(step, target, proposal, states, key, journal, spread=target.spread)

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
    return float(1 / np.sum(softmax(finite) ** 2) / len(log_weight)) if finite.size else 0.0
