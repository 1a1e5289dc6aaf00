"""The latent form's state, and its update of the covariance parameters.

Given the field, those parameters can barely move. So the field moves with them. Write x for the
effects and the field, y for the pseudo-observations (see `LatentInputs`), and R for the map from
readings to the posterior mean of x.

1. Draw auxiliary variables c: readings simulated from the response form q, which is close to the
   readings' true marginal distribution.
2. ``x + R(c - y)`` and c are then nearly a draw from the prior. Standardise them to z.
3. Propose new parameters, and undo steps 2 and 1 from the same z.

The map from (x, c) to z is two shears and a triangular matrix, so its Jacobian is known, and
Metropolis on ``p(parameters, x | y) q(c)`` with z held fixed is exact. If q were the true
marginal, z would be independent of the parameters, and the field would be integrated out.

Likewise, the readings' scales pin down a Student t's degrees of freedom and nugget. So those two
move together, while the scales' logarithms keep their standard scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma
from numpyro.distributions import Distribution

from stgp.data.observation import COUNTS
from stgp.engine.families import DEGREES
from stgp.engine.runs import Values
from stgp.engine.solving import Plan
from stgp.inference.blocks import State
from stgp.inference.metropolis_block import WEIGHT
from stgp.inference.target import Target
from stgp.models.dnngp.latent_program import LatentInputs, Parts, field_jitter, known_at, selected
from stgp.solvers import VecchiaPlan
from stgp.solvers.vecchia.latent import LatentGaussian
from stgp.solvers.vecchia.marginal import Effects, Marginal, factorize_marginal
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weights import whitener

_ROUGH = 0.5  # R's error here costs only acceptance, since any R gives a shear.


class Data(NamedTuple):
    """What every Gibbs block is given."""

    inputs: LatentInputs
    prior: Target  # Of the parameters, over the state's `_position`.


class Factors(NamedTuple):
    """All that follows from the parameters. The state holds them, so that each is computed once."""

    log_prior: jax.Array
    values: dict[str, jax.Array]
    field: Triangular
    marginal: Marginal


def gaussian_part(state: State, data: Data) -> tuple[LatentGaussian, jax.Array]:
    """Return the Gaussian model of the pseudo-observations, and the known part of their mean."""
    factors, cell = state["_factors"], jnp.asarray(data.inputs.cell)
    nugget, known = known_at(data.inputs.pseudo, factors.values)
    return LatentGaussian(factors.field, cell, nugget * state["_scales"], factors.marginal), known


def log_likelihood(state: State, data: Data, x: jax.Array) -> jax.Array:
    model, known = gaussian_part(state, data)
    linear, inputs = known + model.observe(x), data.inputs
    if inputs.family.name in COUNTS:
        assert inputs.y is not None
        return inputs.family.count_kernel(linear, inputs.y).sum()
    return -jnp.sum((state["_working"] - linear) ** 2 / model.noise + jnp.log(model.noise)) / 2


def factorize(state: State, data: Data) -> Factors:
    """Evaluate everything that follows from the state's parameters."""
    log_prior, values = data.prior.evaluate(state["_position"], jax.random.key(0))
    pseudo, plan = data.inputs.pseudo, data.inputs.plan
    kernel, _, effects = Parts.at(pseudo, values)
    plan = selected(plan, kernel)
    # With the field's own conditioning sets, q jumps when they change, as the field's density does.
    # The two jumps nearly cancel.
    readings = plan if pseudo.plan is None else pseudo.plan
    marginal = _marginal(state, data, values, readings, effects)
    return Factors(log_prior, values, whitener(kernel, field_jitter(kernel), plan), marginal)


def _marginal(
    state: State, data: Data, values: Values, plan: Plan | None, effects: Effects
) -> Marginal:
    assert isinstance(plan, VecchiaPlan)
    pseudo = data.inputs.pseudo
    kernel, nugget, _ = Parts.at(pseudo, values)
    scales = state["_scales"] if data.inputs.family.name == "student_t" else pseudo.noise_scales
    return factorize_marginal(kernel, nugget if scales is None else nugget * scales, plan, effects)


def standardize(key: jax.Array, state: State, data: Data) -> State:
    """Steps 1 and 2."""
    factors = state["_factors"]
    if data.inputs.family.name == "student_t":  # The readings' scales have been drawn anew.
        marginal = _marginal(
            state, data, factors.values, data.inputs.pseudo.plan, factors.marginal.effects
        )
        factors = factors._replace(marginal=marginal)
    state = state | {"_factors": factors}
    model, known = gaussian_part(state, data)
    auxiliary = factors.marginal.sample(key)
    x = state["_x"] - model.regress(state["_working"] - known - auxiliary, _ROUGH)
    weight = _weight(state, data, state["_x"], auxiliary)
    entries = {"_factors": factors, "_white": model.standardize(x, auxiliary), WEIGHT: weight}
    if DEGREES in state:
        mean, sd = _log_scale_moments(state[DEGREES])
        entries["_scores"] = (jnp.log(state["_scales"]) - mean) / sd
    return entries


def _log_scale_moments(degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return roughly the prior mean and sd of the logarithm of a reading's scale."""
    return 1 / degrees, jnp.sqrt(2 / degrees + 2 / degrees**2)


def restore(state: State, data: Data) -> State:
    """Step 3: rebuild x at the state's parameters, and weigh the result."""
    entries: State = {}
    if DEGREES in state:
        mean, sd = _log_scale_moments(state[DEGREES])
        entries["_scales"] = jnp.exp(mean + sd * state["_scores"])
    entries["_factors"] = factorize(state | entries, data)
    state = state | entries
    model, known = gaussian_part(state, data)
    x, auxiliary = model.simulate(state["_white"])
    x += model.regress(state["_working"] - known - auxiliary, _ROUGH)
    return entries | {"_x": x, WEIGHT: _weight(state, data, x, auxiliary)}


def _weight(state: State, data: Data, x: jax.Array, auxiliary: jax.Array) -> jax.Array:
    """Return the log density of the parameters and z. U's determinant cancels in the Jacobian."""
    model, factors = gaussian_part(state, data)[0], state["_factors"]
    posterior = (
        factors.log_prior - jnp.sum(model.whiten(x) ** 2) / 2 + log_likelihood(state, data, x)
    )
    if DEGREES in state:
        assert isinstance(data.inputs.degrees, Distribution)
        half, precisions = state[DEGREES] / 2, 1 / state["_scales"]
        jacobians = jnp.log(precisions * _log_scale_moments(state[DEGREES])[1])
        posterior += jnp.sum(gamma.logpdf(precisions, half, scale=1 / half) + jacobians)
        posterior += data.inputs.degrees.log_prob(state[DEGREES])
    return posterior + factors.marginal.log_density(auxiliary) + jnp.log(model.noise).sum() / 2
