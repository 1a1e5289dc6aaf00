"""Counts in the latent form: their Gaussian pseudo-observations, and the field's update."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp.engine.families import Family
from stgp.engine.readings import Inputs
from stgp.engine.runs import Values
from stgp.inference.blocks import Block, Move, State, accept, adapt_step_size
from stgp.models.dnngp.collapsed import Data, gaussian_part, log_likelihood
from stgp.models.dnngp.latent_program import Parts, known_at
from stgp.solvers import VecchiaPlan
from stgp.solvers.vecchia.marginal import factorize_marginal

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_MIN_PRECISION = 1e-4
_MAX_STEPS = 24
_ACCEPTANCE = 0.7


def first_pseudo(family: Family, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return first pseudo-observations: the counts on the scale of the link, with variances."""
    if family.name == "poisson":
        return np.log(y + 0.5) - family.offset, 1 / (y + 0.5)
    failures = family.trials - y + 0.5
    return np.log((y + 0.5) / failures) - family.offset, 1 / (y + 0.5) + 1 / failures


def overall_intercept(family: Family, y: np.ndarray) -> float:
    """Return roughly the constant linear predictor that explains the counts' total."""
    if family.name == "poisson":
        return float(np.log((y.sum() + 0.5) / np.exp(family.offset).sum()))
    odds = (y.sum() + 0.5) / (np.sum(family.trials) - y.sum() + 0.5)
    return float(np.log(odds) - np.mean(family.offset))


@eqx.filter_jit
def improve_pseudo(
    inputs: Inputs, values: Values, family: Family, y: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Move the pseudo-observations and their variances towards those that fit the counts best.

    They match each count's slope and curvature, averaged over the posterior that they imply.
    """
    kernel, _, effects = Parts.at(inputs, values)
    scales = jnp.asarray(inputs.noise_scales)
    assert isinstance(inputs.plan, VecchiaPlan)
    marginal = factorize_marginal(kernel, scales, inputs.plan, effects)
    residuals = jnp.asarray(inputs.y - known_at(inputs, values)[1])
    mean = inputs.y - scales * marginal.solve(residuals)
    variance = jnp.clip(scales - scales**2 * marginal.errors.precision_diagonal(), 0.0, 4.0)
    nodes = mean + jnp.sqrt(variance) * _NODES[:, None]
    slope = jax.grad(lambda linear: family.count_kernel(linear, y).sum())
    slopes, curvatures = jax.jvp(slope, (nodes,), (jnp.ones_like(nodes),))
    weights = _WEIGHTS / _WEIGHTS.sum()
    precision = jnp.maximum(-weights @ curvatures, _MIN_PRECISION)
    # Half a step, in natural parameters, keeps the iteration stable.
    total = precision + 1 / scales
    return (precision * mean + weights @ slopes + inputs.y / scales) / total, 2 / total


class CountFieldBlock(Block):
    """Hamiltonian Monte Carlo for the effects and the whole field.

    The metric is their posterior precision under the pseudo-observations. That Gaussian's own
    motion is a rotation, which is done exactly, so the steps only follow what the counts add.
    """

    def start(self, state: State) -> np.ndarray:
        return np.array(0.3)

    def adapt(self, tuning: np.ndarray, recent: Move, window: int) -> tuple[np.ndarray, bool]:
        size = adapt_step_size(tuning, recent.acceptance, _ACCEPTANCE, window, 4)
        return np.minimum(size, np.pi / 2), bool(recent.acceptance.mean() > 0.4)

    def step(self, key: jax.Array, state: State, data: Data, tuning: jax.Array) -> Move:
        velocity_key, size_key, accept_key = jax.random.split(key, 3)
        model, known = gaussian_part(state, data)
        family, y = data.inputs.family, data.inputs.y
        assert y is not None
        pseudo = state["_working"] - known
        center = model.regress(pseudo)
        size = tuning * jax.random.uniform(size_key, minval=0.6, maxval=1.0)

        def rotate(x: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
            cos, sin = jnp.cos(size / 2), jnp.sin(size / 2)
            return center + cos * (x - center) + sin * velocity, cos * velocity - sin * (x - center)

        def leap(_: int, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, velocity = rotate(*both)
            linear = model.observe(x)
            slope = jax.grad(lambda linear: family.count_kernel(known + linear, y).sum())(linear)
            kick = model.regress(model.noise * slope - (pseudo - linear), 0.01)
            return rotate(x, velocity + size * kick)

        def energy(x: jax.Array, velocity: jax.Array) -> jax.Array:
            squares = jnp.sum(model.whiten(x) ** 2 + model.whiten(velocity) ** 2)
            squares += jnp.sum(model.observe(velocity) ** 2 / model.noise)
            return squares / 2 - log_likelihood(state, data, x)

        start = state["_x"], model.draw(velocity_key, 0.0)
        steps = jnp.minimum(jnp.ceil(np.pi / 2 / tuning), _MAX_STEPS).astype(int)
        end = lax.fori_loop(0, steps, leap, start)
        return Move(*accept(accept_key, energy(*start) - energy(*end), {"_x": end[0]}, state))
