"""BlackJAX's NUTS as one block of a Gibbs sampler."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.distributions.constraints import Constraint

from stgp.inference.blocks import (
    Block,
    Move,
    State,
    Unconstrained,
    adapt_step_size,
    label_of,
    starting_position,
)

_ACCEPTANCE = 0.85
_ENOUGH = 200  # The fewest draws from which the final mass matrix is estimated.


class _Tuning(NamedTuple):
    step_size: np.ndarray
    inverse_mass: np.ndarray


class NutsBlock(Block):
    """A Gibbs block that moves any number of continuous entries by one step of NUTS.

    It uses BlackJAX's No-U-Turn sampler. Warm-up adapts a diagonal mass matrix, and a step size for
    an acceptance rate of 0.85.

    Parameters
    ----------
    supports : dict of str to numpyro.distributions.constraints.Constraint
        The entries of the state to move, each with its support, such as `constraints.real`.
        The block moves them on the unconstrained scale, and adds the Jacobian itself.
    log_density : callable
        `log_density(state, data)` returns the log posterior density, up to terms that do not depend
        on those entries. It has to be a pure JAX function that is differentiable in them.

    Attributes
    ----------
    label : str
        The entries' names, joined by underscores. `Samples.stats` holds the block's acceptance rate
        as `acceptance_rate_{label}`.

    See Also
    --------
    sample_gibbs : Runs the blocks, and has an example.
    """

    supports: Mapping[str, Constraint]
    log_density: Callable[[State, PyTree], jax.Array] = eqx.field(static=True)

    @property
    def label(self) -> str:
        return label_of(self.supports)

    def start(self, state: State) -> _Tuning:
        return _Tuning(np.array(0.1), np.ones(len(starting_position(self.supports, state))))

    def step(self, key: jax.Array, state: State, data: PyTree, tuning: _Tuning) -> Move:
        from blackjax.mcmc import nuts  # Importing BlackJAX is slow, and starts JAX's backend.

        entries = Unconstrained(self.supports, state)

        def log_density(position: jax.Array) -> jax.Array:
            values, log_jacobian = entries.constrain(position)
            return self.log_density(state | values, data) + log_jacobian

        start = nuts.init(entries.position, log_density)
        moved, info = nuts.build_kernel()(key, start, log_density, *tuning)
        updates = entries.constrain(moved.position)[0]
        return Move(updates, info.acceptance_rate, moved.position, info.is_divergent)

    def adapt(self, tuning: _Tuning, recent: Move, window: int) -> tuple[_Tuning, bool]:
        size = adapt_step_size(tuning.step_size, recent.acceptance, _ACCEPTANCE, window, 4)
        variance = recent.position.var(axis=(0, 1))
        if recent.position.shape[1] < 20 or not variance.all():
            return tuning._replace(step_size=size), False
        steady = np.abs(np.log(variance / tuning.inverse_mass)).mean() < 0.1
        tuned = abs(recent.acceptance.mean() - _ACCEPTANCE) < 0.07
        return _Tuning(size, variance), steady and tuned and recent.position[..., 0].size >= _ENOUGH
