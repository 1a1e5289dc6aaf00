"""A Gibbs block for a costly density with jumps, whose mass lies in thin, separate pieces.

A proposal is the end of a long chain on a surrogate, and the true density then accepts it or not
(Liu 2001, section 9.4.3). That chain steps by differences between earlier proposals, which carry it
from piece to piece (ter Braak and Vrugt 2008). Warm-up anneals, and learns the surrogate meanwhile.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp.inference.blocks import Block, Move, State, accept
from stgp.inference.metropolis_block import WEIGHT
from stgp.inference.mode import Laplace
from stgp.inference.surrogate import Evidence, Surrogate

POSITION = "_position"

_REPEATS, _STEPS = 4, 250  # Proposals in a sweep, and the surrogate's steps in the longest.
_ARCHIVE = 512
_FIRST_POWER, _ANNEALING, _WARM_UP = 0.04, 1280, 1760  # The last two count likelihoods.
_REACH = 10.0


class Tuning(NamedTuple):
    surrogate: Surrogate
    archive: np.ndarray  # Earlier proposals.
    power: np.ndarray  # To which the likelihood is raised.
    seen: np.ndarray  # The likelihoods that warm-up has evaluated so far.


class _Place(NamedTuple):
    position: jax.Array
    log_prior: jax.Array
    fitted: jax.Array  # What stands for the log likelihood.
    switches: jax.Array


class SurrogateBlock(Block):
    """Moves the state's `POSITION`, and keeps its log likelihood under `WEIGHT`.

    `log_likelihood` and `survey` take a position and the data. `survey` has to be cheap, and
    returns the log prior and the switches. No other block may change the likelihood.
    """

    log_likelihood: Callable[..., jax.Array] = eqx.field(static=True)
    survey: Callable[..., tuple[jax.Array, jax.Array]] = eqx.field(static=True)
    count: int = eqx.field(static=True)  # Of the switches.
    laplace: Laplace

    @property
    def label(self) -> str:
        return "position"

    def start(self, state: State) -> Tuning:
        center, root = self.laplace
        white = np.random.default_rng(0).normal(size=(_ARCHIVE, len(center)))
        archive = center + white @ root.T / np.sqrt(_FIRST_POWER)
        surrogate = Surrogate.of(self.laplace, self.count, _REACH)
        return Tuning(surrogate, archive, np.array(_FIRST_POWER), np.array(0))

    def step(self, key: jax.Array, state: State, data: object, tuning: Tuning) -> Move:
        def rough(position: jax.Array) -> _Place:
            log_prior, switches = self.survey(position, data)
            fitted = tuning.power * tuning.surrogate(position, switches)
            fitted -= tuning.surrogate.outside(position)
            return _Place(position, log_prior, fitted, switches)

        def attempt(held: State, key: jax.Array) -> tuple[State, tuple[jax.Array, ...]]:
            walk_key, accept_key = jax.random.split(key)
            start = rough(held[POSITION])
            end = _walk(walk_key, start, rough, jnp.asarray(tuning.archive))
            new = {POSITION: end.position, WEIGHT: self.log_likelihood(end.position, data)}
            log_ratio = tuning.power * (new[WEIGHT] - held[WEIGHT]) - (end.fitted - start.fitted)
            held, probability = accept(accept_key, log_ratio, new, held)
            return held, (probability, end.position, end.switches, new[WEIGHT])

        held = {name: state[name] for name in (POSITION, WEIGHT)}
        held, found = lax.scan(attempt, held, jax.random.split(key, _REPEATS))
        return Move(held, found[0].mean(), found[1:])

    def adapt(self, tuning: Tuning, recent: Move, window: int) -> tuple[Tuning, bool]:
        by_time = (array.swapaxes(0, 1) for array in recent.position)
        evidence = Evidence(*(array.reshape(-1, *array.shape[3:]) for array in by_time))
        seen = tuning.seen + _REPEATS * recent.acceptance.size
        power = _FIRST_POWER ** np.maximum(0, 1 - seen / _ANNEALING)
        archive = evidence.position[np.linspace(0, len(evidence.position) - 1, _ARCHIVE, dtype=int)]
        tuning = Tuning(tuning.surrogate.refit(evidence), archive, power, seen)
        return tuning, bool(seen >= _WARM_UP)


def _walk(
    key: jax.Array, start: _Place, rough: Callable[[jax.Array], _Place], archive: jax.Array
) -> _Place:
    """Return the end of a chain that is reversible under the prior times the surrogate."""
    uniform_key, normal_key, axis_key = jax.random.split(key, 3)
    first, second, size, kind, thresholds, short = jax.random.uniform(uniform_key, (6, _STEPS))
    ends = [archive[(share * len(archive)).astype(int)] for share in (first, second)]
    noise = 0.1 * archive.std(axis=0) * jax.random.normal(normal_key, ends[0].shape)
    moves = (ends[0] - ends[1] + noise) * jnp.minimum(1.0, 0.15 * 12**size)[:, None]
    # Some steps keep to a few axes, since most of those do not cross the pieces' edges.
    picks = jax.random.uniform(axis_key, moves.shape)
    few = (picks < 1.5 / moves.shape[1]) | (picks == picks.min(axis=1, keepdims=True))
    moves = jnp.where(kind[:, None] < 0.5, moves, few * (ends[0] - ends[1]))

    def advance(index: jax.Array, old: _Place) -> _Place:
        new = rough(old.position + moves[index])
        gain = new.log_prior + new.fitted - old.log_prior - old.fitted
        taken = jnp.log(thresholds[index]) < gain
        return jax.tree.map(lambda one, other: jnp.where(taken, one, other), new, old)

    # A few walks are short, to leave places that the surrogate underrates.
    return lax.fori_loop(0, jnp.where(short[0] < 0.15, 8, _STEPS), advance, start)
