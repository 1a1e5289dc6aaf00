"""The sampler's moves of the cubes' variances, and of the parameters that the cubes share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm

from stgp.engine.records import Array, Number
from stgp.inference import MetropolisBlock
from stgp.inference.blocks import Move, State, accept
from stgp.inference.metropolis_block import Tuning
from stgp.models.cube.pilot import Guide
from stgp.models.cube.program import SPREADS, WITHIN, Cubes, Pair, PerCube

SHARED = (*WITHIN, *SPREADS)
_WANDERING_STEPS = 30
_LARGE_SHARE = 0.3  # The share of jumps that propose a large nugget. The others follow its prior.


class Data(NamedTuple):
    """What every Gibbs block is given."""

    cubes: Cubes
    guide: Guide
    pilot_noise: PerCube
    intercept: Array  # The effects that add 1 to every fitted value, or zeros if none do.
    exchange: PerCube  # The local variance that explains as much as a unit of noise.
    negligible: Number  # The logarithm of a noise variance that a typical cube can hardly detect.


def _residuals(state: State, cubes: Cubes) -> tuple[jax.Array, jax.Array]:
    """Return the residuals of the cubes' means, and the squares of their contrasts'."""
    weights = jnp.append(1, -state["_effects"])
    errors = weights @ cubes.means - state["_sums"][cubes.row, cubes.region]
    columns = zip(weights, cubes.contrasts.values, strict=True)
    return errors, jnp.square(sum(weight * column for weight, column in columns))


def _mean_deviance(cubes: Cubes, errors: jax.Array, noise: PerCube) -> jax.Array:
    return cubes.counts * errors**2 / noise + jnp.log(noise)


class _Held(NamedTuple):
    """What stays fixed while the shared parameters move."""

    data: Data
    state: State
    white: Pair
    errors: jax.Array
    squares: jax.Array
    log_noise: jax.Array
    power: jax.Array


def _hold(state: State, data: Data) -> _Held:
    cubes, between = data.cubes, data.cubes.between(state)
    white = data.guide.given(*cubes.population(state)).whiten(state["_logs"])
    # Roughly the prior precision of one cube's effect, given all the others.
    intervals, regions = state["interaction"].shape
    stiffness = 4 * (regions > 1) / (intervals**2 * between.regional)
    stiffness += 8 * (regions > 1) * (intervals > 1) / between.interaction
    stiffness += 2 * (intervals > 1) / (regions**2 * between.temporal)
    power = data.intercept.any() / (1 + stiffness * data.pilot_noise / cubes.counts)
    log_noise = jnp.log(cubes.variances(state["_logs"])[1])
    return _Held(data, state, white, *_residuals(state, cubes), log_noise, power)


def _shift(errors: jax.Array, held: _Held) -> tuple[State, jax.Array]:
    """Return the effects that leave those errors in the cubes' means, and their log prior."""
    cubes, state = held.data.cubes, held.state
    moves = jnp.zeros_like(state["_sums"]).at[cubes.row, cubes.region].set(held.errors - errors)
    overall = cubes.walks.weights @ moves.mean(axis=1)  # It goes to the intercept.
    sums, effects = (
        state["_sums"] + moves - overall,
        state["_effects"] + overall * held.data.intercept,
    )
    density = cubes.walks.log_density(cubes.walks.statistics(sums), cubes.between(state))
    return {"_sums": sums, "_effects": effects}, density - effects @ effects / 2


def _carry(logs: jax.Array, held: _Held) -> tuple[State, jax.Array]:
    """Return the entries that go with new variances, and their log density given those.

    Where a cube's mean is pinned by its readings, the error of that mean keeps its size relative
    to the noise. The density has the Jacobian of that.
    """
    cubes = held.data.cubes
    local, noise = cubes.variances(logs)
    stretch = held.power * (jnp.log(noise) - held.log_noise) / 2
    errors = held.errors * jnp.exp(stretch)
    entries, density = _shift(errors, held)
    density += jnp.sum(stretch - _mean_deviance(cubes, errors, noise) / 2)
    density -= cubes.contrasts.deviance(held.squares, local, noise).sum() / 2
    return entries | {"_logs": logs}, density


def _follow(values: State, held: _Held) -> tuple[State, jax.Array]:
    """Let each cube's variances keep their place in their approximate posterior."""
    cubes = held.data.cubes
    approximation = held.data.guide.given(*cubes.population(values))
    entries, density = _carry(jnp.array(approximation.color(held.white)), held)
    own = cubes.log_population(values, entries["_logs"])
    own += jnp.log(approximation.first * approximation.second)
    return entries, density + own.sum() + cubes.log_prior(values, SHARED)


def move_cubes(key: jax.Array, state: State, data: Data) -> State:
    """Move each cube's variances, side by side.

    Half the cubes turn towards a draw from their approximate posterior. That misses the plateau of
    the likelihood where noise is negligible, so the others jump, trading field for noise. A few of
    those take their mean's error along, which the effects' prior then has to accept too.
    """
    cubes = data.cubes
    old = state["_logs"]
    held = _hold(state, data)
    keys = jax.random.split(key, 3)
    location, spread = cubes.population(state)
    approximation = data.guide.given(location, spread)
    turn, uniform, kind, part, chance = jax.random.uniform(keys[0], (5, len(cubes.flat)))
    fresh, white = jax.random.normal(keys[1], old.shape), jnp.array(held.white)
    moved = turn**2 * white + jnp.sqrt(1 - turn**4) * fresh

    total = jnp.exp(old[0]) + data.exchange * jnp.exp(old[1])
    usual = location[1], spread[1]
    large: tuple[Number, ...] = jnp.log(total / jnp.maximum(data.exchange, 1)) - 2, 1.5
    mean, sd = (jnp.where(part < _LARGE_SHARE, large[i], usual[i]) for i in (0, 1))
    log_noise, jumps = mean + sd * fresh[1], kind < 0.5
    jumped = jnp.array([jnp.log(total - data.exchange * jnp.exp(log_noise)), log_noise])
    new = jnp.where(jumps, jumped, jnp.array(approximation.color(moved)))
    carried = jumps & (chance * jnp.sum(held.power * (1 - held.power)) < 0.5)
    change = jnp.log(cubes.variances(new)[1]) - held.log_noise
    stretch = jnp.where(carried, held.power * change / 2, 0.0)

    def weight(logs: jax.Array, white: jax.Array, stretch: jax.Array | float) -> jax.Array:
        (local, noise), group = cubes.variances(logs), cubes.contrasts.group
        runs = cubes.contrasts.deviance(held.squares, local, noise)
        deviance = jax.ops.segment_sum(runs, group, len(noise), indices_are_sorted=True)
        deviance += _mean_deviance(cubes, held.errors * jnp.exp(stretch), noise)
        jump = _LARGE_SHARE * norm.pdf(logs[1], *large) + (1 - _LARGE_SHARE) * norm.pdf(
            logs[1], *usual
        )
        proposal = jnp.where(jumps, jnp.log(jump) + logs[0], -(white[0] ** 2 + white[1] ** 2) / 2)
        return cubes.log_population(state, logs) - deviance / 2 + stretch - proposal

    # A jump that leaves no local variance has a weight of NaN, and so is refused.
    taken = jnp.log(uniform) < weight(new, moved, stretch) - weight(old, white, 0.0)
    entries, density = _shift(held.errors * jnp.exp(jnp.where(taken, stretch, 0.0)), held)
    entries["_logs"] = jnp.where(taken, new, old)
    otherwise = state | {"_logs": jnp.where(taken & ~carried, new, old)}
    return accept(keys[2], density - _shift(held.errors, held)[1], entries, otherwise)[0]


def move_population(key: jax.Array, state: State, data: Data) -> State:
    """Move the shared parameters given the cubes' variances, but for noise too small to matter.

    That keeps its quantile below a limit. The proposal is reversible under the prior.
    """
    cubes, logs, keys = data.cubes, state["_logs"], jax.random.split(key, 3)
    limit = data.negligible + jax.random.uniform(keys[0], minval=-2, maxval=2)
    below = ~cubes.flat & (logs[1] < limit) & ("nugget" not in cubes.independent)
    known = jnp.array([~cubes.flat, ~cubes.flat & ~below])
    count, censored = known.sum(axis=1), below.sum()
    mean = jnp.sum(logs * known, axis=1) / jnp.maximum(count, 1)
    squares = jnp.sum((logs - mean[:, None]) ** 2 * known, axis=1)

    def likelihood(values: State) -> jax.Array:
        location, spread = cubes.shared(values)
        deviance = (squares + count * (mean - location) ** 2) / spread**2
        share = norm.logcdf(limit, location[1], spread[1])
        return censored * share - jnp.sum(deviance / 2 + count * jnp.log(spread))

    values = {name: state[name] for name in SHARED if name in cubes.priors}
    values = wander(keys[1], values, cubes, likelihood, 2 * _WANDERING_STEPS)
    old, new = ([part[1] for part in cubes.shared(one)] for one in (state, values))
    moved = norm.ppf(norm.cdf(logs[1], *old) / norm.cdf(limit, *old) * norm.cdf(limit, *new), *new)
    held = _hold(state, data)
    entries, density = _carry(logs.at[1].set(jnp.where(below, moved, logs[1])), held)
    return accept(keys[2], density - _carry(logs, held)[1], values | entries, state)[0]


def shared_density(values: State, held: _Held) -> jax.Array:
    return _follow(values, held)[1]


class Pooling(MetropolisBlock):
    """Moves the parameters that the cubes share, nearly as if the cubes' were integrated out."""

    @property
    def label(self) -> str:
        return "pooling"

    def step(self, key: jax.Array, state: State, data: Data, tuning: Tuning) -> Move:
        held = _hold(state, data)
        move = super().step(key, {name: state[name] for name in self.supports}, held, tuning)
        return move._replace(updates=move.updates | _follow(move.updates, held)[0])


_Walker = tuple[jax.Array, Number]  # The logarithms, and their log density.


def wander(
    key: jax.Array,
    values: State,
    cubes: Cubes,
    likelihood: Callable[[State], Number],
    steps: int = _WANDERING_STEPS,
) -> State:
    """Take cheap Metropolis steps of random sizes in random variances. The whole is reversible."""
    if not values:
        return values

    def named(logs: jax.Array) -> State:
        return dict(zip(values, jnp.exp(logs), strict=True))

    def attempt(carry: _Walker, inputs: tuple[jax.Array, jax.Array]) -> tuple[_Walker, None]:
        (logs, height), (move, uniform) = carry, inputs
        new = named(logs + move)
        reached = cubes.log_prior(new, new) + likelihood(new) + sum(logs + move)
        taken = uniform < reached - height
        return (logs + taken * move, jnp.where(taken, reached, height)), None

    size, side, uniform, which = jax.random.uniform(key, (4, steps + 1))
    moves = 3 * (4 * cubes.counts.size) ** (-size / 2) * (2 * side - 1)
    moves = jnp.eye(len(values))[(which * len(values)).astype(int)] * moves[:, None]
    start: _Walker = jnp.log(jnp.array(list(values.values()))), -jnp.inf
    # The first step stays put, and measures the start.
    return named(lax.scan(attempt, start, (moves.at[0].set(0), jnp.log(uniform)))[0][0])
