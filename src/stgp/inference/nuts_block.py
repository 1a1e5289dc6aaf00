"""BlackJAX's NUTS as one block of a Gibbs sampler."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

from stgp.inference.blocks import (
    Block,
    Move,
    State,
    Unconstrained,
    adapt_step_size,
    starting_position,
)

_ACCEPTANCE = 0.85
_ENOUGH = 200  # Draws behind the metric.


class _Tuning(NamedTuple):
    step_size: Any
    inverse_mass: Any


class NutsBlock(Block):
    """A NUTS step for any number of continuous entries, with a diagonal metric.

    Parameters
    ----------
    supports
        The entries to move, each with its NumPyro constraint, such as ``constraints.real``.
    log_density
        ``log_density(state, data)``, differentiable in those entries.
    """

    supports: Mapping[str, Constraint]
    log_density: Callable[[State, Any], Any] = eqx.field(static=True)

    @property
    def label(self) -> str:
        return "_".join(name.strip("_") for name in self.supports)

    def start(self, state: State) -> _Tuning:
        return _Tuning(np.array(0.1), np.ones(len(starting_position(self.supports, state))))

    def step(self, key: jax.Array, state: State, data: Any, tuning: _Tuning) -> Move:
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
