"""BlackJAX's NUTS, started from the Laplace approximation so that warm-up can be short."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts

from stgp.inference.journal import Journal
from stgp.inference.mode import Laplace, value_and_gradient
from stgp.inference.runner import Chains, CompiledChains, Record
from stgp.inference.target import Target

_start_step_size, _adapt_step_size, _ = dual_averaging_adaptation(target=0.9)

# Steps per chain in each window of warm-up. All but the last end with a new metric.
_DENSE_WINDOWS = (40, 60, 100, 50)
_DIAGONAL_WINDOWS = (75, 50, 100, 225, 50)


class Settings(NamedTuple):
    inverse_mass: np.ndarray
    adapting: np.ndarray  # Whether the step size is still being tuned.


class State(NamedTuple):
    hamiltonian: hmc.HMCState
    step_size: DualAveragingAdaptationState


def step(target: Target, settings: Settings, key: jax.Array, state: State) -> tuple[State, Record]:
    """Take one NUTS step, then draw the composed sites at the new position."""
    move_key, site_key = jax.random.split(key)
    averaging = state.step_size
    size = jnp.exp(
        jnp.where(settings.adapting, averaging.log_step_size, averaging.log_step_size_avg)
    )
    moved, info = nuts.build_kernel()(
        move_key, state.hamiltonian, target.log_density, size, settings.inverse_mass
    )
    adapted = _adapt_step_size(averaging, info.acceptance_rate)
    averaging = jax.tree.map(lambda a, b: jnp.where(settings.adapting, a, b), adapted, averaging)
    stats = {
        "lp": moved.logdensity,
        "acceptance_rate": info.acceptance_rate,
        "diverging": info.is_divergent,
        "energy": info.energy,
        "n_steps": info.num_integration_steps,
        "step_size": size,
    }
    values = target.evaluate(moved.position, site_key)[1]
    return State(moved, averaging), Record(values, stats, moved.position)


def start(target: Target, laplace: Laplace, count: int, key: jax.Array, journal: Journal) -> Chains:
    """Scatter chains about the mode."""
    start_key, run_key = jax.random.split(key)
    dense = laplace.root.ndim == 2
    metric = laplace.root @ laplace.root.T if dense else laplace.root**2
    offsets = np.asarray(jax.random.normal(start_key, (count, len(metric))))
    offsets = offsets @ laplace.root.T if dense else offsets
    starts = jax.tree.map(
        lambda *parts: np.stack(parts), *(_start(target, laplace, offset) for offset in offsets)
    )
    states = State(starts, _restart(np.full(count, 0.5)))
    return CompiledChains(step, target, Settings(metric, np.array(True)), states, run_key, journal)


def warm_up(chains: Chains, laplace: Laplace, tick: Callable[[int], object]) -> None:
    """Adapt each chain's step size, and one metric to the draws of all chains."""
    metric, dense = chains.settings.inverse_mass, laplace.root.ndim == 2
    *windows, last = _DENSE_WINDOWS if dense else _DIAGONAL_WINDOWS
    for window in windows:
        positions = chains.advance(window, tick).tuning[:, window // 4 :].reshape(-1, len(metric))
        spread = np.atleast_2d(np.cov(positions.T)) if dense else positions.var(axis=0)
        prior_draws = 2 * len(metric) if dense else 0.01
        metric = (len(positions) * spread + prior_draws * metric) / (len(positions) + prior_draws)
        chains.settings = Settings(metric, np.array(True))
        sizes = np.exp(chains.states.step_size.log_step_size_avg)
        chains.states = chains.states._replace(step_size=_restart(sizes))
    chains.advance(last, tick)
    chains.settings = Settings(metric, np.array(False))


def _restart(step_sizes: np.ndarray) -> DualAveragingAdaptationState:
    return jax.device_get(jax.vmap(_start_step_size)(step_sizes))


def _start(target: Target, laplace: Laplace, offset: np.ndarray) -> hmc.HMCState:
    """Start at an offset from the mode, or closer if the density is not finite there."""
    for share in (1.0, 0.1, 0.0):
        position = laplace.position + share * np.clip(offset, -2, 2)
        value, gradient = jax.device_get(value_and_gradient(target, position))
        if np.isfinite(value) and np.isfinite(gradient).all():
            break
    return hmc.HMCState(position, value, gradient)
