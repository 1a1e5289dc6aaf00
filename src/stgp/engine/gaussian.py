"""A program's posterior, with all that is Gaussian integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from stgp.engine.context import Context, Outcome
from stgp.engine.readings import Inputs, Readings
from stgp.engine.records import COEFFICIENTS
from stgp.engine.running import replay, run
from stgp.engine.runs import Values
from stgp.inference import COMPOSED
from stgp.inference.target import LAST, Target, make_target
from stgp.solvers import AdaptivePlan, BlockPlan, VecchiaPlan
from stgp.solvers.compiling import Effort
from stgp.solvers.indexed import OneWay
from stgp.solvers.native import library
from stgp.solvers.vecchia.solver import VecchiaCovariance

FEW_READINGS = 33_000
"""With up to so many readings, compiling takes much of a Vecchia fit's time."""


def sample_program(inputs: Inputs) -> Outcome:
    """Add the parameters to a NumPyro program, but not the readings."""
    outcome = run(Context(inputs.setting, inputs.table, latent=inputs.latent))
    if inputs.pilot is not None and outcome.power is not None:
        numpyro.factor("_jacobian", (outcome.power - 1) * inputs.pilot.logs)
    return outcome


def program(inputs: Inputs, given: Values | None = None) -> None:
    """The whole model. Its coefficients and effects are integrated out, unless they are `given`."""
    outcome = sample_program(inputs)
    if outcome.distribution is not None:
        numpyro.sample("_y", outcome.distribution, obs=inputs.readings_at(outcome.power))
    elif given is None:
        _observe(inputs, outcome)
    else:
        readings, prior = Readings(inputs, outcome), inputs.latent.coefficients
        for name, block in readings.blocks().items():
            numpyro.factor(f"_{name}_prior", block.log_prior(given[name]))
        everything = prior.center.at[prior.free].set(given[COEFFICIENTS])
        residuals = readings.residuals({**given, COEFFICIENTS: everything})
        solver = readings.solver()
        assert isinstance(solver, VecchiaCovariance)
        numpyro.factor("_y", solver.log_density(residuals))


def effort_for(inputs: Inputs) -> Effort:
    """Choose how far to optimise a posterior's code. Solvers leave most work to libraries."""
    plan = inputs.plan
    if inputs.latent.plans:
        return Effort.FULL
    if not isinstance(plan, VecchiaPlan | BlockPlan | AdaptivePlan):
        return Effort.SOME
    if not library.in_use():
        return Effort.FULL
    is_small = isinstance(plan, VecchiaPlan) and len(inputs.y) <= FEW_READINGS
    is_small &= not inputs.setting.program.formulas.mean_terms  # Their columns are large arrays.
    return Effort.LEAST if is_small and plan.table is not None else Effort.SOME


def posterior_of(inputs: Inputs) -> tuple[Target, np.ndarray]:
    """Return the whole model's posterior, and the position of its priors' medians."""
    return make_target(program, inputs._replace(reverse_only=True), effort=effort_for(inputs))


def held_program(inputs: Inputs, values: Values) -> None:
    """Like `program`, with the parameters held at `values`."""
    _observe(inputs, replay(inputs.setting, inputs.table, values))


def _observe(inputs: Inputs, outcome: Outcome) -> None:
    readings, prior = Readings(inputs, outcome), inputs.latent.coefficients
    center = prior.sample_center() if COEFFICIENTS in readings.term.parts else prior.center
    distribution, blocks = readings.collapse(center, absorbed := readings.largest_group())
    named = {"kernels": [] if readings.fields else outcome.kernels}  # For errors.
    y = numpyro.sample("_y", distribution, obs=readings.y, infer=named | LAST)
    white = jnp.asarray(numpyro.sample("_integrated", distribution.posterior(y), infer=COMPOSED))
    for name, value in readings.name(blocks, center, white).items():
        numpyro.deterministic(name, value)
    if absorbed is not None:
        assert isinstance(distribution.solver, OneWay)
        rest = readings.y - distribution.loc - distribution.effects.multiply(white)
        groups = dist.Normal(*distribution.solver.posterior(rest)).to_event(1)
        white = jnp.asarray(numpyro.sample("_absorbed", groups, infer=COMPOSED))
        numpyro.deterministic(absorbed, distribution.solver.groups.color(white))


def point_program(inputs: Inputs) -> None:
    """Record the marked term's posterior mean in each row that is not seen.

    Let a hidden reading be 1, with unit noise, and be a multiple of that term in its rows. The log
    density's slope in that multiple, at 0, is the term's posterior mean.
    """
    outcome, prior = sample_program(inputs), inputs.latent.coefficients
    center, marked, seen = prior.sample_center(), outcome.marked, inputs.seen
    assert marked is not None
    assert seen is not None

    def log_density(multiples: jax.Array) -> jax.Array:
        readings = Readings(inputs, outcome, marked * multiples)
        return readings.collapse(center)[0].log_prob(readings.y + 1 - seen)

    numpyro.deterministic("point", jax.grad(log_density)(jnp.zeros(marked.rows)))
