"""The latent form's sampler for adaptive sets on a long record, with the field integrated out.

When a station's set changes, it does so on every day, and the density jumps by several log units.
The posterior then lies in thin pieces, between which the update with auxiliary variables in
`collapsed` could not move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.context import jitter_of
from stgp.engine.readings import processes
from stgp.engine.records import Array
from stgp.engine.running import replay
from stgp.inference import ConjugateBlock
from stgp.inference.blocks import State
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import Laplace
from stgp.inference.surrogate_block import SurrogateBlock
from stgp.inference.target import Target
from stgp.kernels import Kernel
from stgp.models.dnngp.blocks import draw_field, record
from stgp.models.dnngp.collapsed import Data, factorize
from stgp.models.dnngp.latent_program import LatentInputs, Parts
from stgp.solvers import AdaptivePlan
from stgp.solvers.compiling import quick_jit
from stgp.solvers.vecchia.adaptive import usual_candidates
from stgp.solvers.vecchia.chunks import apart
from stgp.solvers.vecchia.exact import arithmetic, marginal_density
from stgp.solvers.vecchia.weights import whitener

_MAX_ARITHMETIC = 1e10  # Of one density, which then takes about half a second.
_MAX_REACH = 6000  # The widest possible band. Its factorisation holds two such squares.
_PROBES, _PROBE_SDS = 64, 6.0  # Draws from the normal approximation, widened, show likely sets.
_UNUSED = "_white", "_factors", "_x"


class Contest(NamedTuple):
    """For each station, the candidate neighbours that only some of the likely sets hold."""

    prior: Target  # Over a single row.
    distance: np.ndarray  # (candidates, stations)
    lag: np.ndarray
    is_real: np.ndarray
    places: np.ndarray  # (stations,): how many of them a set holds.


class Integrated(NamedTuple):
    """What both Gibbs blocks are given."""

    inputs: LatentInputs
    prior: Target
    contest: Contest


def integrate(gibbs: Gibbs, laplace: Laplace) -> Gibbs:
    """Replace the usual sampler, unless the exact density would take too long."""
    data: Data = gibbs.data
    plan, pseudo = data.inputs.plan, data.inputs.pseudo
    assert isinstance(plan, AdaptivePlan)
    table, y = jax.tree.map(lambda array: array[:1], (pseudo.table, pseudo.y))
    prior = data.prior.with_arguments(pseudo._replace(table=table, y=y, plan=None))
    sets, effects = _sets(prior, plan, laplace.position), len(gibbs.start["_x"]) - len(plan.order)
    if np.max(plan.offsets) > _MAX_REACH or arithmetic(np.asarray(sets), effects) > _MAX_ARITHMETIC:
        return gibbs
    contest = _find_contest(prior, plan, laplace)
    block = SurrogateBlock(_log_likelihood, _survey, contest.lag.size, laplace)
    start = {name: value for name, value in gibbs.start.items() if name not in _UNUSED}
    blocks = block, ConjugateBlock(_draw)
    return Gibbs(blocks, Integrated(*data, contest), start, gibbs.thinned, effort=gibbs.effort)


def _prior_and_kernel(prior: Target, position: Array) -> tuple[jax.Array, Kernel]:
    inputs = prior.arguments[0]
    log_prior, values = prior.evaluate(jnp.asarray(position), jax.random.key(0))
    outcome = replay(inputs.setting, inputs.table, values)
    return log_prior, processes(outcome, inputs.setting, inputs.table)[0][0]


@quick_jit
def _sets(prior: Target, plan: AdaptivePlan, position: Array) -> jax.Array:
    return plan.select(_prior_and_kernel(prior, position)[1]).sets


@quick_jit
def _covariances(prior: Target, positions: Array, *between: Array) -> jax.Array:
    return jax.vmap(lambda at: _prior_and_kernel(prior, at)[1](*between))(positions)


def _find_contest(prior: Target, plan: AdaptivePlan, laplace: Laplace) -> Contest:
    distance, lag, is_real = usual_candidates(plan)
    white = np.random.default_rng(0).normal(size=(_PROBES, len(laplace.position)))
    positions = laplace.position + _PROBE_SDS * white @ laplace.root.T
    scores = np.where(is_real, _covariances(prior, positions, distance, lag), -np.inf)
    share = np.mean(np.argsort(np.argsort(-scores, kind="stable")) < plan.neighbors, axis=0)
    doubt = share * (1 - share)
    kept = np.sort(np.argsort(-doubt, kind="stable")[:, : 2 * plan.neighbors])
    others = share.copy()
    np.put_along_axis(others, kept, 0.0, axis=1)
    places = plan.neighbors - np.sum(others > 0.5, axis=1)
    distance, lag, is_real = (np.take_along_axis(a, kept, 1).T for a in (distance, lag, is_real))
    return Contest(prior, distance, lag, is_real, places)


def _survey(position: jax.Array, data: Integrated) -> tuple[jax.Array, jax.Array]:
    """Return the log prior, and which of the contested candidates are chosen."""
    prior, distance, lag, is_real, places = data.contest
    log_prior, kernel = _prior_and_kernel(prior, position)
    # With the stations last, and in single precision, the comparisons fill whole vectors.
    scores = jnp.where(is_real, kernel(distance, lag), -jnp.inf).astype("float32")
    beaten = apart(lambda a: sum((other > a).astype("float32") for other in a), scores)
    return log_prior, jnp.ravel(beaten < places)


def _log_likelihood(position: jax.Array, data: Integrated) -> jax.Array:
    values = data.prior.evaluate(position, jax.random.key(0))[1]
    pseudo, plan = data.inputs.pseudo, data.inputs.plan
    assert isinstance(plan, AdaptivePlan)
    kernel, nugget, effects = Parts.at(pseudo, values)
    assert isinstance(kernel, Kernel)
    field = whitener(kernel, jitter_of(kernel), plan.select(kernel))
    noise, y = jnp.full(len(pseudo.y), nugget), pseudo.y - pseudo.table.design @ values["center"]
    return marginal_density(field, jnp.asarray(data.inputs.cell), noise, effects, y)


def _draw(key: jax.Array, state: State, data: Integrated) -> State:
    """Draw the coefficients, the station intercepts and the field, given the parameters."""
    usual = Data(data.inputs, data.prior)
    state = state | {"_factors": factorize(state, usual)}
    return record(key, state | draw_field(key, state, usual), usual)
