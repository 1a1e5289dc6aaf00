"""A Gibbs sampler for the exact model.

Its state is the parameters, and the standard normal values behind a draw from the linearised
posterior. The two are independent but for the error of the linearisation, so the parameters
mix nearly as if all effects were integrated out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from stgp.inference.blocks import Block, Move, State, adapt_step_size
from stgp.inference.gibbs import Gibbs
from stgp.inference.metropolis_block import WEIGHT, CachingBlock
from stgp.inference.mode import Laplace
from stgp.inference.target import Target
from stgp.models.multi_source.program import exact_program

_POINTS = 6


def _evaluate(state: State, target: Target) -> State:
    density, values = target.given(state["_white"]).evaluate(state["_position"], jax.random.key(0))
    return {WEIGHT: density, **values}


class _Turn(Block):
    """Chooses among points on an ellipse of equal prior density. They share a factorisation."""

    def start(self, state: State) -> Any:
        return np.array(np.pi / _POINTS)

    def step(self, key: jax.Array, state: State, data: Target, tuning: Any) -> Move:
        white_key, own_key, choice_key = jax.random.split(key, 3)
        own = jax.random.randint(own_key, (), 0, _POINTS)
        angles = tuning * (jnp.arange(_POINTS) - own)[:, None]
        fresh = jax.random.normal(white_key, state["_white"].shape)
        whites = jnp.cos(angles) * state["_white"] + jnp.sin(angles) * fresh
        found = jax.vmap(lambda white: _evaluate(state | {"_white": white}, data))(whites)
        chosen = jax.random.categorical(choice_key, found[WEIGHT])
        updates = jax.tree.map(lambda array: array[chosen], found | {"_white": whites})
        return Move(updates, 1 - jax.nn.softmax(found[WEIGHT])[own])

    def adapt(self, tuning: Any, recent: Move, window: int) -> tuple[Any, bool]:
        angle = adapt_step_size(tuning, recent.acceptance, 0.55, window, 1)
        return np.minimum(angle, 2 * np.pi / _POINTS), True


def build_gibbs(linearised: Target, laplace: Laplace) -> Gibbs:
    """Start from the linearised model's mode."""
    (inputs,) = linearised.arguments
    target, white = Target(exact_program, (inputs,), linearised.layout), np.zeros(inputs.whites)
    shapes = target.given(white).shapes(laplace.position)
    start = {name: np.zeros(shape.shape) for name, shape in shapes.items()}
    start |= {"_position": laplace.position, "_white": white, WEIGHT: np.array(0.0)}
    blocks: list[Block] = [_Turn()]  # It comes first, and fills in the other entries.
    if len(laplace.position):
        supports, covariance = {"_position": constraints.real_vector}, laplace.root @ laplace.root.T
        blocks.append(CachingBlock(supports, _evaluate, covariance=covariance, repeats=3))
    return Gibbs(tuple(blocks), target, start, ("levels",))
