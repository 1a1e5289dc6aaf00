"""Hamiltonian Monte Carlo around a normal approximation, for posteriors with costly gradients.

The approximation's part of the motion is a rotation, and is followed exactly (Shahbaba et al.,
2014). Only the remainder is integrated, so a nearly normal posterior needs a few gradients per
draw in any dimension. Metropolis's rule makes the chain exact.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp.inference.blocks import acceptance_probability, adapt_step_size
from stgp.inference.journal import Journal
from stgp.inference.mode import Laplace
from stgp.inference.runner import CompiledChains, Record, join
from stgp.inference.target import Target

_ANGLE = 1.8  # Of a trajectory. At pi / 2, a normal posterior's draws are independent.
_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.85, 0.8
_FIRST_SIZE, _MAX_STEPS = 0.3, 64
_WINDOW = 5  # Draws per chain between changes of tuning.
_MIN_WINDOWS, _MAX_WINDOWS = 24, 80
_MIN_LARGE_WINDOWS = 6  # For a conditional target, whose many readings make it nearly normal.


class Settings(NamedTuple):
    """The normal approximation, and the number of steps in a trajectory."""

    center: np.ndarray
    root: np.ndarray  # Of the covariance.
    whitener: np.ndarray  # The inverse of `root`.
    steps: np.ndarray  # The same for all chains, so that none waits for another.


class _Point(NamedTuple):
    white: jax.Array  # The position, in the whitened coordinates.
    momentum: jax.Array
    log_density: jax.Array
    gradient: jax.Array  # In the whitened coordinates.


def step(
    target: Target, settings: Settings, key: jax.Array, position: jax.Array
) -> tuple[jax.Array, Record]:
    """Draw the composed sites and report the position, then follow one trajectory from it."""
    center, root, whitener, steps = settings
    site_key, size_key, momentum_key, accept_key = jax.random.split(key, 4)
    log_density, values = target.evaluate(position, site_key)
    moving = target.given(values) if target.conditional else target
    evaluate = jax.value_and_grad(lambda white: moving.log_density(center + root @ white))
    angle = _ANGLE / steps * jax.random.uniform(size_key, minval=0.7, maxval=1.3)

    # Step 0 has no length. It evaluates the start, without the gradient being compiled twice.
    def leap(index: jax.Array, points: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        (first, (white, momentum, _, gradient)), size = points, angle * (index > 0)
        momentum += size / 2 * (gradient + white)
        cos, sin = jnp.cos(size), jnp.sin(size)
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        value, gradient = evaluate(white)
        last = _Point(white, momentum + size / 2 * (gradient + white), value, gradient)
        return _either(index == 0, last, first), last

    momentum = jax.random.normal(momentum_key, center.shape)
    point = _Point(whitener @ (position - center), momentum, jnp.zeros(()), jnp.zeros_like(center))
    first, last = lax.fori_loop(0, steps + 1, leap, (point, point))
    gain = last.log_density - first.log_density
    gain += (momentum @ momentum - last.momentum @ last.momentum) / 2
    probability = acceptance_probability(gain)
    accepted = jax.random.uniform(accept_key) < probability
    position = jnp.where(accepted, center + root @ last.white, position)
    gradient = _either(accepted, last, first).gradient @ whitener
    stats = {"lp": log_density, "acceptance_rate": probability, "n_steps": steps}
    return position, Record(values, stats | {"diverging": ~(gain > -1000)}, (position, gradient))


def _either(condition: jax.Array, one: _Point, other: _Point) -> _Point:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def start(
    target: Target, laplace: Laplace, count: int, key: jax.Array, journal: Journal
) -> CompiledChains:
    """Scatter chains about the mode."""
    start_key, run_key = jax.random.split(key)
    offsets = np.asarray(jax.random.normal(start_key, (count, len(laplace.root)))) @ laplace.root.T
    # Shrinking an offset as a whole keeps it on any ridge.
    starts = laplace.position + offsets / np.maximum(np.abs(offsets).max(axis=1), 1.0)[:, None]
    arrays = [leaf for leaf in jax.tree.leaves(target) if isinstance(leaf, jax.Array)]
    spread = all(len(array.devices()) == 1 for array in arrays)  # Else the solver has the cores.
    settings = _settings(laplace, _FIRST_SIZE)
    return CompiledChains(step, target, settings, starts, run_key, journal, spread=spread)


def warm_up(chains: CompiledChains, laplace: Laplace, tick: Callable[[int], object]) -> None:
    """Tune the approximation and the step, for longer the further the posterior is from normal."""
    size, fitted, history = _FIRST_SIZE, laplace, []
    least = _MIN_LARGE_WINDOWS if chains.target.conditional else _MIN_WINDOWS
    for window in range(1, _MAX_WINDOWS + 1):
        history.append(chains.advance(_WINDOW, tick)._replace(values={}))
        recent, acceptance = join(history[window // 2 :]), history[-1].stats["acceptance_rate"]
        size = float(adapt_step_size(size, acceptance, _ACCEPTANCE, window, 3))
        size = float(np.clip(size, _ANGLE / _MAX_STEPS, _ANGLE))
        if window > 1 and np.isfinite(recent.tuning[1]).all():
            fitted = refit(laplace, *recent.tuning)
        chains.settings = _settings(fitted, size)
        moving = np.ptp(recent.tuning[0], axis=1).all()
        tuned = moving and recent.stats["acceptance_rate"].mean() > _ACCEPTANCE - 0.15
        if tuned and window >= max(least, chains.settings.steps**2 / 2 / _WINDOW):
            break
    if not moving:
        raise FloatingPointError("A chain accepted nothing in warm-up. Try tighter priors.")
    steps = enough_steps(int(chains.settings.steps), recent.stats)
    chains.settings = chains.settings._replace(steps=np.array(steps))


def enough_steps(steps: int, stats: Mapping[str, np.ndarray]) -> int:
    """Add one step if trajectories of this many steps were often rejected.

    Warm-up meets the target acceptance rate on average, by swinging between two numbers of steps.
    With the lower one alone, a chain can stick for long where the posterior is narrow.
    """
    accepted = stats["acceptance_rate"][stats["n_steps"] == steps]
    is_short = accepted.size > 0 and accepted.mean() < _LEAST_ACCEPTANCE
    return min(steps + int(is_short), _MAX_STEPS)


def refit(laplace: Laplace, positions: np.ndarray, gradients: np.ndarray) -> Laplace:
    """Return the normal distribution whose gradients best match those at the positions.

    Its covariance S solves `S Cov(gradients) S = Cov(positions)`, which few draws determine. The
    Laplace approximation counts as a few more.
    """
    size = len(laplace.position)
    white = np.linalg.solve(laplace.root, (positions.reshape(-1, size) - laplace.position).T)
    slopes = (gradients.reshape(-1, size) @ laplace.root).T
    ridge = max(4.0, size / 2) / white.shape[1] * np.eye(size)
    spread, steepness = (np.cov(array) + ridge for array in (white, slopes))
    half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse @ _power(half @ spread @ half, 0.5) @ inverse
    center = white.mean(axis=1) + covariance @ slopes.mean(axis=1)
    return Laplace(laplace.position + laplace.root @ center, laplace.root @ _power(covariance, 0.5))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * values**exponent @ axes.T


def _settings(normal: Laplace, size: float) -> Settings:
    return Settings(*normal, np.linalg.inv(normal.root), np.array(math.ceil(_ANGLE / size)))
