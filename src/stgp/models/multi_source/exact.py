"""The exact model, as the linearised one reweighted, and its Gibbs sampler.

The sampler's state is the parameters, and the standard normal values behind a draw from the
linearised posterior. The two are independent but for the error of the linearisation, so the
parameters mix nearly as if all effects were integrated out.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints

from stgp.engine.choice import BANDED
from stgp.engine.gaussian import sample_program
from stgp.engine.readings import Inputs, Readings, explain, processes
from stgp.engine.records import COEFFICIENTS, Column, Table
from stgp.engine.running import replay
from stgp.engine.runs import Values
from stgp.engine.solving import build_solver, weights_of
from stgp.inference.blocks import Block, Move, State, adapt_step_size
from stgp.inference.gibbs import Gibbs
from stgp.inference.metropolis_block import WEIGHT, CachingBlock
from stgp.inference.mode import Laplace
from stgp.inference.target import Layout, Target, on_device
from stgp.models.multi_source.program import AGGREGATE
from stgp.models.multi_source.sources import Sources
from stgp.solvers import BandedPlan
from stgp.solvers.network.banded import BandedSum
from stgp.solvers.vecchia.marginal import Effects

_POINTS = 6
_JITTER = 1e-8  # The variance of the noise with which the field is taken to be known.


class Data(NamedTuple):
    inputs: Inputs  # Of the linearised model.
    outdoor: Table  # The same rows, as outdoor readings, for which the program gives eta.
    rows: BandedPlan | None  # The field's plan for single rows, if there is a field.
    sources: Sources
    aggregated: np.ndarray  # The rows of multi-day readings.

    @property
    def whites(self) -> int:
        """How many standard normal values `Linear.draw` takes."""
        effects = eqx.filter_eval_shape(_matrix, self.inputs).size
        return effects + len(self.outdoor.times) + len(self.inputs.y)

    def trends(self, values: Values) -> Column:
        """Return eta in each row, without the field."""
        setting = self.inputs.setting
        term = replay(setting, self.outdoor, values).term
        assert term is not None
        return explain(term, setting, self.outdoor, values)

    def field(self, values: Values, weight: Column | float, noise: Column | float) -> BandedSum:
        """Return the covariance of the weighted field in single rows, plus noise."""
        setting, rows = self.inputs.setting, len(self.outdoor.times)
        ((kernel, _),) = processes(replay(setting, self.outdoor, values), setting, self.outdoor)
        solver = build_solver(BANDED, self.rows, [(kernel, weight)], noise, rows, rows)
        assert isinstance(solver, BandedSum)
        return solver


def _matrix(inputs: Inputs) -> Effects:
    readings = Readings.at(inputs, {})
    return readings.matrix(readings.blocks())[0]


class Linear:
    """Equation (19): the linearised model. Making one adds it to a NumPyro program."""

    def __init__(self, data: Data) -> None:
        outcome = sample_program(data.inputs)
        self.data, self.values, self.readings = data, outcome.values, Readings(data.inputs, outcome)
        self.center = data.inputs.latent.coefficients.sample_center()
        self.distribution, self.blocks = self.readings.collapse(self.center)
        numpyro.sample("_y", self.distribution, obs=self.readings.y)

    def draw(self, white: jax.Array) -> tuple[Values, jax.Array]:
        """Map standard normal values to a posterior draw of the effects and each row's eta."""
        data, readings, distribution = self.data, self.readings, self.distribution
        _, factor, shift = distribution.integrate(readings.y)
        own, rows, errors = jnp.split(white, np.cumsum([len(shift), readings.rows]))
        effects = solve_triangular(factor, shift + own, lower=True, trans="T")
        named = readings.name(self.blocks, self.center, effects)
        whole = self.center.at[data.inputs.latent.coefficients.free].set(named[COEFFICIENTS])
        eta = jnp.asarray(data.trends({**self.values, **named, COEFFICIENTS: whole}))
        if data.rows is None:
            return named, eta
        # A draw from the prior, moved by the kriged difference between real and simulated readings.
        alone, weights = data.field(self.values, 1.0, _JITTER), readings.fields[0][1]
        prior = alone.color(rows[:, None])[:, 0]
        simulated = readings.total(weights * prior) + jnp.sqrt(readings.noise) * errors
        rest = readings.y - distribution.loc - distribution.effects.multiply(effects) - simulated
        solver = distribution.solver
        if isinstance(solver, BandedSum):
            beside = jnp.column_stack([readings.y - distribution.loc, distribution.design])
            solver = dataclasses.replace(solver, beside=beside)
        solved = solver.solve(rest[:, None])[data.sources.reading, 0]
        return named, eta + prior + alone.multiply((solved * weights)[:, None])[:, 0]


def exact_program(data: Data, white: jax.Array | None = None) -> None:
    """The model with (5) in place of (14): a draw from the linearised posterior, reweighted.

    `white` holds the standard normal values behind that draw, if they are not to be sampled here.
    """
    linear = Linear(data)
    if white is None:
        white = jnp.asarray(
            numpyro.sample("_white", dist.Normal().expand([data.whites]).to_event())
        )
    named, eta = linear.draw(white)
    numpyro.factor("_exact", data.sources.log_ratio({**linear.values, **named}, eta))
    for name, value in {**named, "levels": eta[data.aggregated]}.items():
        numpyro.deterministic(name, value)


def eta_program(data: Data, whites: jax.Array) -> None:
    """Record every row's eta for each of `whites`. Zeros give the posterior mean."""
    linear = Linear(data)
    numpyro.deterministic("levels", jax.vmap(linear.draw)(whites)[1])
    numpyro.deterministic("noise", data.sources.noise(linear.values))


def given_eta(data: Data, values: Values) -> tuple[BandedSum, jax.Array]:
    """Return the solver and the residuals of a fit that knows eta in the multi-day rows."""
    inputs, reading, at = data.inputs, data.sources.reading, data.aggregated
    readings = Readings.at(inputs, values)
    daily = data.sources.kind[reading] != AGGREGATE
    weights = jnp.where(daily, weights_of(readings.fields, readings.rows)[:, 0], 1.0)
    noise = jnp.where(daily, jnp.full(len(readings.y), readings.noise)[reading], _JITTER)
    known = values["levels"] - data.trends(values)[at]
    return data.field(values, weights, noise), readings.residuals(values)[reading].at[at].set(known)


@eqx.filter_jit
def simulate_readings(data: Data, values: Values, key: jax.Array) -> jax.Array:
    """Draw a new field and new errors, given the parameters and the trends."""
    sources, eta, keys = data.sources, jnp.asarray(data.trends(values)), jax.random.split(key)
    if data.rows is not None:
        eta += data.field(values, 1.0, _JITTER).sample(keys[0], 1)[:, 0]
    values = {**data.inputs.setting.program.fixed_arrays, **values}
    errors = jnp.sqrt(sources.noise(values)) * jax.random.normal(keys[1], sources.kind.shape)
    return sources.intercepts(values) + sources.exact(values, eta) + errors


def _evaluate(state: State, target: Target) -> State:
    density, values = target.given(state["_white"]).evaluate(state["_position"], jax.random.key(0))
    return {WEIGHT: density, **values}


class _EllipticalBlock(Block):
    """Chooses among points on an ellipse of equal prior density. They share a factorisation."""

    def start(self, state: State) -> np.ndarray:
        return np.array(np.pi / _POINTS)

    def step(self, key: jax.Array, state: State, data: Target, tuning: jax.Array) -> Move:
        white_key, own_key, choice_key = jax.random.split(key, 3)
        own = jax.random.randint(own_key, (), 0, _POINTS)
        angles = tuning * (jnp.arange(_POINTS) - own)[:, None]
        fresh = jax.random.normal(white_key, state["_white"].shape)
        whites = jnp.cos(angles) * state["_white"] + jnp.sin(angles) * fresh
        found = jax.vmap(lambda white: _evaluate(state | {"_white": white}, data))(whites)
        chosen = jax.random.categorical(choice_key, found[WEIGHT])
        updates = jax.tree.map(lambda array: array[chosen], found | {"_white": whites})
        return Move(updates, 1 - jax.nn.softmax(found[WEIGHT])[own])

    def adapt(self, tuning: np.ndarray, recent: Move, window: int) -> tuple[np.ndarray, bool]:
        angle = adapt_step_size(tuning, recent.acceptance, 0.55, window, 1)
        return np.minimum(angle, 2 * np.pi / _POINTS), True


def build_gibbs(data: Data, layout: Layout, laplace: Laplace) -> Gibbs:
    """Start from the linearised model's mode."""
    target, white = Target(exact_program, on_device((data,)), layout), np.zeros(data.whites)
    shapes = target.given(white).shapes(laplace.position)
    start = {name: np.zeros(shape.shape) for name, shape in shapes.items()}
    start |= {"_position": laplace.position, "_white": white, WEIGHT: np.array(0.0)}
    blocks: list[Block] = [_EllipticalBlock()]  # It comes first, and fills in the other entries.
    if len(laplace.position):
        supports, covariance = {"_position": constraints.real_vector}, laplace.root @ laplace.root.T
        blocks.append(CachingBlock(supports, _evaluate, covariance=covariance, repeats=3))
    return Gibbs(tuple(blocks), target, start, ("levels",))
