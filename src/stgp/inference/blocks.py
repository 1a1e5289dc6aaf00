"""Gibbs blocks: each updates part of a chain's state, given a key and the data."""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpyro.distributions import biject_to
from numpyro.distributions.constraints import Constraint

State = dict[str, PyTree]
"""One chain's arrays by name. Names that start with an underscore are not kept."""


class Move(NamedTuple):
    """The result of one Gibbs block's step."""

    updates: State
    acceptance: PyTree = None  # The probability with which the step was accepted.
    position: PyTree = None  # What `Block.adapt` learns from: usually the unconstrained values.
    diverging: PyTree = None


class Block(eqx.Module):
    """A Gibbs block: a Markov transition that leaves the posterior unchanged, for any fixed tuning.

    The constructors of the exported blocks are public. Their methods are for the sampler to call.
    """

    @property
    def label(self) -> str:
        """The names of the entries that the block moves, as used in `Samples.stats`."""
        return "field"

    @abc.abstractmethod
    def step(self, key: jax.Array, state: State, data: PyTree, tuning: PyTree) -> Move:
        """Update one chain's state once. `sample_gibbs` calls this in every sweep.

        Parameters
        ----------
        key : jax.Array
            A random key.
        state : dict of str to jax.Array
            The chain's current state.
        data : pytree
            The `data` that were given to `sample_gibbs`.
        tuning : pytree
            The block's current tuning, from `start` or `adapt`.

        Returns
        -------
        Move
            A named tuple. Its `updates` are the entries' new values. Its `acceptance` probability,
            unconstrained `position` and `diverging` flag are None where they do not apply.
        """

    def start(self, state: State) -> PyTree:
        """Make the block's first tuning. `sample_gibbs` calls this before warm-up.

        Parameters
        ----------
        state : dict of str to numpy.ndarray
            The state at which all chains start.

        Returns
        -------
        pytree
            Arrays that all chains share, or None if the block needs no tuning.
        """
        return None

    def adapt(self, tuning: PyTree, recent: Move, window: int) -> tuple[PyTree, bool]:
        """Improve the block's tuning. `sample_gibbs` calls this every ten sweeps of warm-up.

        Parameters
        ----------
        tuning : pytree
            The tuning so far.
        recent : Move
            What `step` returned, as NumPy arrays (chain, sweep, ...). Its `acceptance` covers the
            last ten sweeps, and its `position` the second half of warm-up so far, up to 250 sweeps.
        window : int
            The number of this call, from 1.

        Returns
        -------
        tuning : pytree
            The new tuning.
        finished : bool
            Whether this block's adaptation has finished, so that warm-up may end.
        """
        return tuning, True


class ConjugateBlock(Block):
    """A Gibbs block that draws some entries of the state exactly, from their full conditional.

    Parameters
    ----------
    draw : callable
        `draw(key, state, data)` returns a dict with the new values of the entries that it updates,
        in the shapes of their starting values. `key` is a JAX random key, `state` is the dict of
        one chain's current values, and `data` is the argument of `sample_gibbs`. It has to be a
        pure JAX function.

    Examples
    --------
    The mean of normal readings with variance 1, under a flat prior:

    >>> import jax
    >>> import numpy as np
    >>> from stgp.inference import ConjugateBlock, sample_gibbs
    >>> def draw_mean(key, state, y):
    ...     return {"mean": y.mean() + jax.random.normal(key) / len(y) ** 0.5}
    >>> y = np.array([1.2, 0.3, 2.9, 1.1])
    >>> samples = sample_gibbs([ConjugateBlock(draw_mean)], {"mean": 0.0}, y, progress=False)
    >>> samples.converged
    True
    """

    draw: Callable[[jax.Array, State, PyTree], State] = eqx.field(static=True)

    def step(self, key: jax.Array, state: State, data: PyTree, tuning: PyTree) -> Move:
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
    """Return the entries' unconstrained values, and refuse any on the edge of its support."""
    for name, support in supports.items():
        if not np.isfinite(Unconstrained({name: support}, state).position).all():
            raise ValueError(f"The start of {name!r} is not strictly inside {support}. Move it.")
    return np.asarray(Unconstrained(supports, state).position)


def label_of(supports: Mapping[str, Constraint]) -> str:
    return "_".join(name.strip("_") for name in supports)


def acceptance_probability(log_ratio: jax.Array) -> jax.Array:
    """Apply Metropolis's rule. A ratio that is not a number is never accepted."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def accept(
    key: jax.Array, log_ratio: jax.Array, new: State, state: State
) -> tuple[State, jax.Array]:
    """Take the new entries or keep the old, by Metropolis. Return the probability too."""
    probability = acceptance_probability(log_ratio)
    taken = jax.random.uniform(key) < probability
    old = {name: state[name] for name in new}
    return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old), probability


def adapt_step_size(
    size: float | np.ndarray, acceptance: np.ndarray, target: float, window: int, power: float
) -> np.ndarray:
    """Move a step size towards the one that is accepted at the target rate.

    The odds of rejection are taken to grow as the step size to the `power`.
    """
    found = np.clip(np.mean(acceptance), 0.01, 0.99)
    return np.asarray(
        size * (found / (1 - found) * (1 - target) / target) ** (window**-0.5 / power)
    )
