"""The latent form of the DNNGP, as a NumPyro program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stgp.distributions import Vecchia
from stgp.engine.context import Outcome, jitter_of
from stgp.engine.families import DEGREES, Family
from stgp.engine.gaussian import Inputs, Readings, sample_program
from stgp.engine.priors import Prior
from stgp.engine.records import LEVELS, SITE, Column, Index, PerRow
from stgp.engine.running import replay
from stgp.engine.runs import Values
from stgp.kernels import Kernel
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.vecchia.effects import Levels
from stgp.solvers.vecchia.marginal import Effects


class LatentInputs(NamedTuple):
    """The program's data."""

    # The design and the priors. Its plan and its y serve only the sampler: they describe Gaussian
    # readings that say about as much as the real ones. Without a plan, it uses the field's.
    working: Inputs
    plan: VecchiaPlan | AdaptivePlan  # Over the reference set.
    cell: Index  # Each reading's place in the reference set.
    family: Family
    y: Column | None  # None simulates it.
    censored: Column | None  # None if no reading is.
    degrees: Prior | None  # For Student t errors.


class Parts(NamedTuple):
    """The response form's parts, given the parameters."""

    kernel: Kernel  # Without the station levels.
    nugget: PerRow
    effects: Effects  # What multiplies the standardised coefficients and levels.

    @classmethod
    def of(cls, inputs: Inputs, outcome: Outcome) -> "Parts":
        readings, levels = Readings(inputs, outcome), None
        if LEVELS in readings.finite:
            levels = Levels(jnp.asarray(inputs.table.codes[SITE]), readings.root(LEVELS))
        design = jnp.asarray(inputs.table.design) @ inputs.latent.coefficients.root
        return cls(readings.fields[0][0], outcome.nugget, Effects(design, levels))

    @classmethod
    def at(cls, inputs: Inputs, values: Values) -> "Parts":
        return cls.of(inputs, replay(inputs.setting, inputs.table, values))


def nugget_at(inputs: Inputs, values: Values) -> PerRow:
    return values.get("nugget", inputs.setting.program.fixed.get("nugget", 1.0))


def parameter_program(inputs: Inputs) -> tuple[Outcome, jax.Array]:
    """The part of `latent_program` that a Metropolis step moves."""
    outcome, center = sample_program(inputs), inputs.latent.coefficients.sample_center()
    return outcome, jnp.asarray(numpyro.deterministic("center", center))


def latent_program(inputs: LatentInputs) -> None:
    """The hierarchical model (5.3) of Datta et al. (2016), with any family of readings."""
    working = inputs.working
    outcome, center = parameter_program(working)
    kernel, nugget, matrix = Parts.of(working, outcome)
    values, degrees = {"nugget": jnp.asarray(nugget)}, inputs.degrees
    if isinstance(degrees, dist.Distribution):
        values[DEGREES] = jnp.asarray(numpyro.sample(DEGREES, degrees))
    elif degrees is not None:
        values[DEGREES] = jnp.asarray(degrees)

    white = jnp.asarray(numpyro.sample("_effects", dist.Normal().expand([matrix.size]).to_event()))
    working.latent.coefficients.record(center, white)
    field = numpyro.sample("field", Vecchia(kernel, inputs.plan, nugget=jitter_of(kernel)))
    linear = (
        working.table.design @ center + matrix.multiply(white) + jnp.asarray(field)[inputs.cell]
    )

    if inputs.y is None:
        numpyro.sample("_y", inputs.family.distribution(linear, values))
    else:
        terms = inputs.family.log_likelihood(linear, values, inputs.y, inputs.censored)
        numpyro.factor("y", jnp.sum(terms))
