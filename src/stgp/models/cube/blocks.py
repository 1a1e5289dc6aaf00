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
    sums, effects = draw_sums(keys[0], walks, cubes.between(state), precision, columns, gram)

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
        **values,
        **{name: scale * part for name, scale, part in zip(EFFECTS, scales, parts, strict=True)},
        "_sums": jnp.tensordot(scales, grids[1:], 1),
        "_effects": effects,
        "coefficients": cubes.coefficients.values(cubes.coefficients.center, effects),
        "cube_local_variance": local,
        "cube_nugget": noise,
    }
