"""The latent form's Gibbs sampler: its blocks, and where it starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from scipy.linalg import block_diag

from stgp.data.observation import COUNTS
from stgp.engine.context import jitter_of
from stgp.engine.families import DEGREES, normal_below
from stgp.engine.readings import Inputs, Readings
from stgp.engine.records import PerRow
from stgp.engine.runs import Values
from stgp.inference import ConjugateBlock
from stgp.inference.blocks import Block, State
from stgp.inference.gibbs import Gibbs
from stgp.inference.metropolis_block import WEIGHT, CachingBlock, SearchingBlock
from stgp.inference.mode import Laplace
from stgp.inference.singular import name_of, refuse_singular
from stgp.inference.target import make_target
from stgp.kernels import Kernel
from stgp.models.dnngp.collapsed import Data, factorize, gaussian_part, restore, standardize
from stgp.models.dnngp.counts import CountFieldBlock
from stgp.models.dnngp.latent_program import (
    LatentInputs,
    Parts,
    known_at,
    named_effects,
    parameter_program,
    selected,
)
from stgp.solvers import AdaptivePlan
from stgp.solvers.compiling import Effort
from stgp.solvers.native import library
from stgp.solvers.vecchia.weighted import Weighted
from stgp.solvers.vecchia.weights import whitener

_PROPOSALS = 4  # Of the covariance parameters, for each draw of the field.
_FIRST_DEGREES = 5.0
_MAX_JITTER_EFFECT = 0.1  # On the log of a point's conditional sd, on average.


def build_gibbs(inputs: LatentInputs, scales: np.ndarray, laplace: Laplace) -> Gibbs:
    """Start near `laplace`, with pseudo-observations of variance `scales` times the nugget."""
    data = Data(inputs, make_target(parameter_program, inputs.pseudo._replace(plan=None))[0])
    _check_jitter(data, laplace.position)
    family, covariance = inputs.family.name, laplace.root @ laplace.root.T
    kind = SearchingBlock if isinstance(inputs.plan, AdaptivePlan) else CachingBlock
    supports: dict[str, constraints.Constraint] = {"_position": constraints.real}
    # "_working" holds the pseudo-observations. Files store the state in the order of its names.
    start: State = {"_position": laplace.position, "_scales": scales, "_working": inputs.pseudo.y}
    if isinstance(inputs.degrees, Distribution):
        supports[DEGREES], covariance = inputs.degrees.support, block_diag(covariance, 0.1)
        inside = supports[DEGREES](_FIRST_DEGREES)
        start[DEGREES] = np.array(
            _FIRST_DEGREES if inside else inputs.degrees.sample(jax.random.key(0))
        )
        start["_scores"] = np.zeros(len(scales))
    blocks: list[Block] = [
        kind(supports, restore, covariance=covariance, repeats=_PROPOSALS),
        CountFieldBlock() if family in COUNTS else ConjugateBlock(draw_field),
    ]
    if inputs.censored is not None:
        blocks.append(ConjugateBlock(draw_censored))
    if family == "student_t":
        blocks.append(ConjugateBlock(draw_scales))
    blocks += [ConjugateBlock(standardize), ConjugateBlock(record)]

    # With no weight yet, the first proposal is accepted, and fills in all that is zero here.
    shapes = eqx.filter_eval_shape(_derived, start, data)
    start |= jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)
    white = np.random.default_rng(0).normal(size=len(start["_x"]) + len(scales))
    start |= {"_white": white, WEIGHT: np.array(-np.inf)}
    effort = Effort.SOME if library.in_use() else Effort.FULL
    return Gibbs(tuple(blocks), data, start, ("field",), effort=effort)


@eqx.filter_jit
def _kernel_and_nugget(inputs: Inputs, values: Values) -> tuple[Kernel | Weighted, PerRow]:
    return Parts.at(inputs, values)[:2]


def _check_jitter(data: Data, position: np.ndarray) -> None:
    """Refuse a field that only its jitter makes invertible, unless the noise hides that.

    The proposals rely on the response form, which has no jitter, and would never be accepted.
    """
    kernel, nugget = _kernel_and_nugget(data.inputs.pseudo, data.prior.values(position))
    if data.inputs.family.name in COUNTS or not isinstance(kernel, Kernel):
        return
    nugget, jitter = np.min(nugget), jitter_of(kernel)
    if nugget > 10 * jitter:
        return
    plan = selected(data.inputs.plan, kernel)
    plain, jittered = (
        np.asarray(whitener(kernel, noise, plan).weights)[plan.pattern, -1]
        for noise in (jnp.asarray(nugget), nugget + jitter)
    )
    if not np.mean(np.log(plain / jittered)) < _MAX_JITTER_EFFECT:
        refuse_singular(
            name_of(kernel), f"a nugget of {nugget:.2g} is too small for a latent field"
        )


def _derived(state: State, data: Data) -> State:
    factors = factorize(state, data)
    x = jnp.zeros(factors.marginal.effects.size + len(factors.field.sets))
    entries = {"_factors": factors, "_x": x}
    return entries | record(jax.random.key(0), state | entries, data)


def draw_field(key: jax.Array, state: State, data: Data) -> State:
    """Draw the coefficients, the station intercepts and the whole field together."""
    model, known = gaussian_part(state, data)
    return {"_x": model.draw(key, state["_working"] - known)}


def draw_censored(key: jax.Array, state: State, data: Data) -> State:
    """Draw the values that lay below their detection limits."""
    limit, below, (model, _) = data.inputs.y, data.inputs.censored, gaussian_part(state, data)
    assert limit is not None
    assert below is not None
    mean, sd = _linear(state, data), jnp.sqrt(model.noise)
    values = mean + sd * normal_below(key, (limit - mean) / sd)
    return {"_working": jnp.where(below, values, limit)}


def draw_scales(key: jax.Array, state: State, data: Data) -> State:
    """Draw each reading's variance, over the nugget: a Student t is a mixture of normals."""
    degrees = state[DEGREES] if DEGREES in state else jnp.asarray(data.inputs.degrees)
    nugget = known_at(data.inputs.pseudo, state["_factors"].values)[0]
    squares = (state["_working"] - _linear(state, data)) ** 2 / nugget
    gamma = jax.random.gamma(key, (degrees + 1) / 2, squares.shape)
    return {"_scales": (degrees + squares) / (2 * gamma)}


def record(key: jax.Array, state: State, data: Data) -> State:
    """Give the entries that a fit keeps their names and units."""
    model, values = gaussian_part(state, data)[0], dict(state["_factors"].values)
    readings, (effects, field) = Readings.at(data.inputs.pseudo, values), model.split(state["_x"])
    named = named_effects(readings, values.pop("center"), effects)
    return {**values, **named, "field": field}


def _linear(state: State, data: Data) -> jax.Array:
    model, known = gaussian_part(state, data)
    return known + model.observe(state["_x"])
