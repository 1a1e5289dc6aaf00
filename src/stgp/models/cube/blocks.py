"""The Gibbs sampler of Markov cube kriging. The fields inside the cubes are never drawn.

Each sweep moves all the cubes' variances side by side, and then the parameters that they share.
It draws the coefficients and the three effects as one block, and moves the effects' variances
twice: given the effects, and given only their shapes.
"""

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.records import Array
from stgp.inference import ConjugateBlock
from stgp.inference.blocks import Block, State
from stgp.models.cube.program import BETWEEN, EFFECTS, Cubes
from stgp.models.cube.variances import (
    SHARED,
    Data,
    Pooling,
    move_cubes,
    move_population,
    shared_density,
    wander,
)
from stgp.solvers.gmrf.walks import draw_sums, fill


def build_blocks(cubes: Cubes, covariance: np.ndarray) -> tuple[Block, ...]:
    """`covariance` is a guess for the logarithms of the shared parameters."""
    supports = {k: prior.support for k, prior in cubes.priors.items() if k in SHARED}
    pooling = Pooling(supports, shared_density, covariance=covariance, repeats=2)
    shared = (ConjugateBlock(move_population), pooling) if supports else ()
    return ConjugateBlock(move_cubes), *shared, ConjugateBlock(draw_effects)


def draw_effects(key: jax.Array, state: State, data: Data) -> State:
    """Draw the coefficients and effects, and move the effects' variances."""
    cubes, walks, keys = data.cubes, data.cubes.walks, jax.random.split(key, 4)
    local, noise = cubes.variances(state["_logs"])

    def to_grid(values: Array) -> jax.Array:
        grid = jnp.zeros((*values.shape[:-1], *state["_sums"].shape))
        return grid.at[..., cubes.row, cubes.region].set(values)

    white = cubes.contrasts.values / jnp.sqrt(cubes.contrasts.variances(local, noise))
    gram, precision = jnp.tensordot(white, white, [(1, 2)] * 2), to_grid(cubes.counts / noise)
    typical = cubes.means.mean(axis=1, keepdims=True)  # Any values will do in the empty cubes.
    columns = to_grid(cubes.means - typical) + typical[..., None]
    between, further = cubes.between(state), State()
    if cubes.scales is None:
        sums, effects = draw_sums(keys[0], walks, between, precision, columns, gram)
    else:
        sd = cubes.scales.of(state, len(gram))
        scaled = columns * sd[:, None, None], gram * jnp.outer(sd, sd)
        sums, effects = draw_sums(keys[0], walks, between, precision, *scaled)
        rest = columns.at[0].add(-sums)
        whole_gram = gram + jnp.tensordot(rest * precision, rest, [(1, 2)] * 2)
        own_key = jax.random.fold_in(key, 4)
        further, effects = _move_scales(own_key, state, cubes, sd[1:] * effects, whole_gram)

    statistics = walks.statistics(sums)
    values = {name: state[name] for name in BETWEEN if name in cubes.priors}
    values = wander(
        keys[1], values, cubes, lambda v: walks.log_density(statistics, cubes.between(v))
    )
    before = jnp.array(cubes.between(values))
    whole = fill(keys[2], walks, cubes.between(values), sums)
    whole -= whole.mean()
    regional, temporal = whole.mean(axis=0), whole.mean(axis=1)
    parts = regional, temporal, whole - regional - temporal[:, None]

    seen = regional, temporal[walks.observed, None], parts[2][walks.observed]
    residuals = jnp.tensordot(jnp.append(1, -effects), columns, 1) - sum(seen)
    grids = jnp.array(jnp.broadcast_arrays(residuals, *seen))
    products = jnp.tensordot(grids * precision, grids, [(1, 2)] * 2)

    def rescaled(values: State) -> jax.Array:
        weights = jnp.append(1, 1 - jnp.sqrt(jnp.array(cubes.between(values)) / before))
        return -weights @ products @ weights / 2

    values = wander(keys[3], values, cubes, rescaled)
    scales = jnp.sqrt(jnp.array(cubes.between(values)) / before)
    return {
        **further,
        **values,
        **{name: scale * part for name, scale, part in zip(EFFECTS, scales, parts, strict=True)},
        "_sums": jnp.tensordot(scales, grids[1:], 1),
        "_effects": effects,
        "coefficients": cubes.coefficients.values(cubes.coefficients.center, effects),
        "cube_local_variance": local,
        "cube_nugget": noise,
    }


def _move_scales(
    key: jax.Array, state: State, cubes: Cubes, effects: jax.Array, gram: jax.Array
) -> tuple[State, jax.Array]:
    """Move the variances of smooths and groups: given their effects, and given only the shapes."""
    scales, keys = cubes.scales, jax.random.split(key)
    assert scales is not None

    def sd(values: State) -> jax.Array:
        return scales.of(values, len(effects))

    def prior(values: State) -> jax.Array:
        return -jnp.sum(jnp.log(sd(values)) + (effects / sd(values)) ** 2 / 2)

    values = wander(keys[0], {name: state[name] for name in scales.owners}, cubes, prior)
    white = effects / sd(values)

    def likelihood(values: State) -> jax.Array:
        weights = jnp.append(1, -white * sd(values))
        return -weights @ gram @ weights / 2

    values = wander(keys[1], values, cubes, likelihood)
    return values | scales.named(white * sd(values)), white * sd(values)
