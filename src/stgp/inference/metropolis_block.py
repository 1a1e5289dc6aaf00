"""A Metropolis Gibbs block, whose proposal ranges from a random walk to an independent draw."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree
from numpyro.distributions.constraints import Constraint

from stgp.inference.blocks import (
    Block,
    Move,
    State,
    Unconstrained,
    accept,
    adapt_step_size,
    label_of,
    starting_position,
)

WEIGHT = "_weight"
"""The entry of the state that holds a Metropolis block's log density."""

_DEGREES = 6  # The Student t's degrees of freedom.
_ACCEPTANCE = 0.17
_MAX_ANGLE = 4.0  # So far past a quarter turn that nearly every proposal takes one.
_SEARCH_WIDTH, _SEARCH_WINDOWS = 2.2, 2


class Tuning(NamedTuple):
    """The Student t that proposals turn towards, and how far they turn."""

    center: np.ndarray
    root: np.ndarray  # Of its scale matrix. Lower triangular.
    angle: np.ndarray
    guess: np.ndarray  # The root that warm-up began with.


class MetropolisBlock(Block):
    """A Gibbs block that moves a few continuous entries by Metropolis-Hastings, without gradients.

    Warm-up fits a multivariate Student t to the entries' unconstrained values. A proposal rotates
    the current value towards a fresh draw from that distribution (preconditioned Crank-Nicolson). A
    small angle gives a random walk, and a right angle an independent proposal. Warm-up widens the
    angle for as long as about a sixth of the proposals are accepted.

    Parameters
    ----------
    supports : dict of str to numpyro.distributions.constraints.Constraint
        The entries of the state to move, each with its support, such as `constraints.positive`.
        The block moves them on the unconstrained scale, and adds the Jacobian itself.
    log_density : callable
        `log_density(state, data)` returns the log posterior density, up to terms that do not depend
        on those entries. It has to be a pure JAX function. For a NumPyro program, return
        `numpyro.infer.util.log_density(program, (data,), {}, state)[0]`.
    covariance : array_like of shape (d, d), optional
        A first guess at the posterior covariance of the d unconstrained values, with the entries
        sorted by name. The default is the identity matrix.
    repeats : int, default 1
        The number of proposals in each sweep.

    Attributes
    ----------
    label : str
        The entries' names, joined by underscores. `Samples.stats` holds the block's acceptance rate
        as `acceptance_rate_{label}`.

    See Also
    --------
    sample_gibbs : Runs the blocks, and has an example of this one.
    """

    supports: Mapping[str, Constraint]
    log_density: Callable[[State, PyTree], PyTree] = eqx.field(static=True)
    covariance: np.ndarray | jax.Array | None = eqx.field(default=None, kw_only=True)
    repeats: int = eqx.field(static=True, default=1, kw_only=True)

    @property
    def label(self) -> str:
        return label_of(self.supports)

    def start(self, state: State) -> Tuning:
        center = starting_position(self.supports, state)
        guess = np.eye(len(center)) if self.covariance is None else self.covariance
        root = np.linalg.cholesky(guess)
        return Tuning(center, root, np.array(0.3 if self.covariance is None else 1.0), root)

    def step(self, key: jax.Array, state: State, data: PyTree, tuning: Tuning) -> Move:
        entries = Unconstrained(self.supports, state)

        def attempt(state: State, key: jax.Array) -> tuple[State, jax.Array]:
            proposal_key, accept_key = jax.random.split(key)
            old = Unconstrained(self.supports, state).position
            new, log_ratio = _propose(proposal_key, old, tuning)
            values, log_jacobian = entries.constrain(new)
            values |= self._evaluate(state | values, data)
            log_ratio += values[WEIGHT] - state[WEIGHT] + log_jacobian - entries.constrain(old)[1]
            updates, probability = accept(accept_key, log_ratio, values, state)
            return state | updates, probability

        start = self._begin(state, data)
        moved, probabilities = lax.scan(attempt, start, jax.random.split(key, self.repeats))
        position = Unconstrained(self.supports, moved).position
        return Move({name: moved[name] for name in state}, probabilities.mean(), position)

    def adapt(self, tuning: Tuning, recent: Move, window: int) -> tuple[Tuning, bool]:
        size = len(tuning.center)
        if size == 0:
            return tuning, True
        angle = adapt_step_size(tuning.angle, recent.acceptance, _ACCEPTANCE, window, 2)
        tuning = tuning._replace(angle=np.minimum(angle, _MAX_ANGLE))
        white = recent.position @ np.linalg.inv(tuning.guess).T
        pooled, jumps = white.reshape(-1, size), np.diff(white, axis=1).reshape(-1, size)
        if jumps.any(axis=1).sum() <= 2 * size:
            return tuning, False
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pooled.T)))
        variances = np.maximum(variances, 1e-12 * variances.max())
        # About how many independent draws there are, along each axis.
        worth = ((jumps @ axes) ** 2).sum(axis=0) / (3 * variances)
        # The guess counts as some draws too. A geometric mean forgets one that is far out.
        root = tuning.guess @ axes * variances ** (worth / (worth + size + 2) / 2)
        center = recent.position.mean(axis=(0, 1))
        tuning = tuning._replace(center=center, root=np.linalg.cholesky(root @ root.T))
        return tuning, worth.min() >= 4 * size + 10

    def _evaluate(self, state: State, data: PyTree) -> State:
        return {WEIGHT: self.log_density(state, data)}

    def _begin(self, state: State, data: PyTree) -> State:
        return state | self._evaluate(state, data)


class CachingBlock(MetropolisBlock):
    """A Metropolis block for a costly density, whose value and by-products the state holds.

    Its `log_density` returns a dict: the value under `WEIGHT`, and the other entries that change
    with the move. Blocks that alter the density must keep `WEIGHT` up to date.
    """

    def _evaluate(self, state: State, data: PyTree) -> State:
        return self.log_density(state, data)

    def _begin(self, state: State, data: PyTree) -> State:
        return state


class SearchingBlock(CachingBlock):
    """A caching block for a density that jumps, and may be highest far from the starting mode.

    Warm-up begins with independent proposals that are much wider than the guess.
    """

    def start(self, state: State) -> Tuning:
        tuning = super().start(state)
        return tuning._replace(root=_SEARCH_WIDTH * tuning.root, angle=np.array(_MAX_ANGLE))

    def adapt(self, tuning: Tuning, recent: Move, window: int) -> tuple[Tuning, bool]:
        if window < _SEARCH_WINDOWS:
            return tuning, False
        if window == _SEARCH_WINDOWS:
            center = recent.position[:, -1].mean(axis=0)
            return Tuning(center, tuning.guess, np.array(1.0), tuning.guess), False
        return super().adapt(tuning, recent, window)


def _propose(key: jax.Array, old: jax.Array, tuning: Tuning) -> tuple[jax.Array, jax.Array]:
    """Take a step that is reversible under the Student t; return it with its Hastings term."""
    size = len(old)
    white = solve_triangular(tuning.root, old - tuning.center, lower=True)
    normal = jax.random.normal(key, (2 * size + _DEGREES + 1,))
    fresh, chi, jitter = normal[:size], normal[size:-1], normal[-1]
    angle = jnp.minimum(tuning.angle * jnp.exp(0.5 * jitter), jnp.pi / 2)
    # The t is a normal with a random scale. A quarter turn draws that anew, and less, given `old`.
    given = (_DEGREES + white @ white) / (chi @ chi)
    fresh *= jnp.sqrt(jnp.where(angle < jnp.pi / 2, given, _DEGREES / jnp.sum(chi[:_DEGREES] ** 2)))
    moved = jnp.cos(angle) * white + jnp.sin(angle) * fresh
    ratio = (_DEGREES + moved @ moved) / (_DEGREES + white @ white)
    return tuning.center + tuning.root @ moved, (_DEGREES + size) / 2 * jnp.log(ratio)
