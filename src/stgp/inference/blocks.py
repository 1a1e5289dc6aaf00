"""The steps of a Gibbs sampler. Each is a pure function of a key, the state and the data."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from numpyro.distributions.constraints import Constraint

State = dict[str, Any]
"""One chain's arrays by name. Names that start with an underscore are not kept."""


class Move(NamedTuple):
    """What a block's step gives."""

    updates: State
    acceptance: Any = None  # The probability with which the step was accepted.
    position: Any = None  # A vector to tune by.
    diverging: Any = None


class Block(eqx.Module):
    """A transition that leaves the posterior unchanged, for any fixed tuning.

    The constructors of the exported blocks are public. Their methods are not.
    """

    @property
    def label(self) -> str:
        """What the block moves, for the name of its acceptance rate."""
        return "field"

    @abc.abstractmethod
    def step(self, key: jax.Array, state: State, data: Any, tuning: Any) -> Move:
        """Move one chain."""

    def start(self, state: State) -> Any:
        """Return the first tuning: arrays, which all chains share."""
        return None

    def adapt(self, tuning: Any, recent: Move, window: int) -> tuple[Any, bool]:
        """Return a better tuning, and whether it is good enough for warm-up to end.

        `recent` holds NumPy arrays (chain, step, ...): the acceptance of the last few steps, and
        the positions of the second half of warm-up so far. `window` counts the calls from 1.
        """
        return tuning, True


class ConjugateBlock(Block):
    """An exact draw from a full conditional: ``draw(key, state, data)`` returns new entries."""

    draw: Callable[[jax.Array, State, Any], State] = eqx.field(static=True)

    def step(self, key: jax.Array, state: State, data: Any, tuning: Any) -> Move:
        return Move(self.draw(key, state, data))


class Unconstrained:
    """Some entries of a state, as one vector of unconstrained numbers."""

    def __init__(self, supports: Mapping[str, Constraint], state: State) -> None:
        if absent := sorted(set(supports) - set(state)):
            raise ValueError(f"A block moves {absent}, but the start has only {list(state)}.")
        self._maps = {name: biject_to(support) for name, support in supports.items()}
        free = {name: one.inv(jnp.asarray(state[name])) for name, one in self._maps.items()}
        self.position, self._unravel = ravel_pytree(free)

    def constrain(self, position: jax.Array) -> tuple[State, jax.Array]:
        """Return the entries at a position, and the log Jacobian of the map to them."""
        values, total = {}, jnp.zeros(())
        for name, free in self._unravel(position).items():
            values[name] = self._maps[name](free)
            total += jnp.sum(self._maps[name].log_abs_det_jacobian(free, values[name]))
        return values, total


def starting_position(supports: Mapping[str, Constraint], state: State) -> np.ndarray:
    for name, support in supports.items():
        if not np.isfinite(Unconstrained({name: support}, state).position).all():
            raise ValueError(f"The start of {name!r} is not strictly inside {support}. Move it.")
    return np.asarray(Unconstrained(supports, state).position)


def accept(key: jax.Array, log_ratio: jax.Array, new: State, state: State) -> tuple[State, Any]:
    """Take the new entries or keep the old, by Metropolis. Return the probability too."""
    probability = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    taken = jax.random.uniform(key) < probability
    old = {name: state[name] for name in new}
    return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old), probability


def adapt_step_size(
    size: Any, acceptance: np.ndarray, target: float, window: int, power: float
) -> np.ndarray:
    """Move a step size towards the one that is accepted at the target rate.

    The odds of rejection are taken to grow as the step size to the `power`.
    """
    found = np.clip(np.mean(acceptance), 0.01, 0.99)
    return np.asarray(
        size * (found / (1 - found) * (1 - target) / target) ** (window**-0.5 / power)
    )
