"""The latent form of the DNNGP, as a NumPyro program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stgp.distributions import Vecchia
from stgp.distributions.linear import LinearGaussian
from stgp.engine.context import Outcome, jitter_of
from stgp.engine.families import DEGREES, Family
from stgp.engine.gaussian import sample_program
from stgp.engine.priors import Prior
from stgp.engine.readings import Inputs, Readings
from stgp.engine.records import Array, Column, Index, PerRow
from stgp.engine.running import replay
from stgp.engine.runs import Values
from stgp.engine.solving import as_one
from stgp.kernels import Kernel
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.solver import VecchiaCovariance
from stgp.solvers.vecchia.weighted import Weighted

_WEIGHTED_JITTER = 1e-5  # Of the field's variance.


class LatentInputs(NamedTuple):
    """The program's data.

    The sampler works with pseudo-observations: Gaussian readings that say about as much as the real
    ones. Where the real ones are Gaussian and not censored, the two are the same.
    """

    # The response form's inputs, which hold the design and the priors. Their y is the
    # pseudo-observations, and their plan serves only the sampler. Without one, it uses the field's.
    pseudo: Inputs
    plan: VecchiaPlan | AdaptivePlan  # Over the reference set.
    cell: Index  # Each reading's place in the reference set.
    family: Family
    y: Column | None  # None simulates it.
    censored: Column | None  # None if no reading is.
    degrees: Prior | None  # For Student t errors.


class Parts(NamedTuple):
    """The response form's parts, given the parameters."""

    kernel: Kernel | Weighted  # Without the station intercepts. If weighted, each row is a point.
    nugget: PerRow
    effects: Effects  # What multiplies the standardised coefficients, and all other effects.

    @classmethod
    def of(cls, inputs: Inputs, outcome: Outcome) -> "Parts":
        readings = Readings(inputs, outcome)
        kernel, effects = as_one(readings.fields, readings.rows), readings.matrix(readings.blocks())
        return cls(kernel, outcome.nugget, effects[0])

    @classmethod
    def at(cls, inputs: Inputs, values: Values) -> "Parts":
        return cls.of(inputs, replay(inputs.setting, inputs.table, values))


def noise_and_mean(inputs: Inputs, outcome: Outcome, center: Array) -> tuple[PerRow, jax.Array]:
    """Return the nugget, and the known part of the mean.

    The readings are stored at one Box-Cox power. What another power adds to them is subtracted from
    the mean instead.
    """
    readings = Readings(inputs, outcome)
    mean = readings.prior_mean(center)
    return outcome.nugget, mean if outcome.power is None else mean - (readings.y - inputs.y)


def known_at(inputs: Inputs, values: Values) -> tuple[PerRow, jax.Array]:
    return noise_and_mean(inputs, replay(inputs.setting, inputs.table, values), values["center"])


def named_effects(readings: Readings, center: jax.Array, white: jax.Array) -> Values:
    return readings.name(readings.matrix(readings.blocks())[1], center, white)


def selected(plan: VecchiaPlan | AdaptivePlan, kernel: Kernel | Weighted) -> VecchiaPlan:
    if isinstance(plan, VecchiaPlan):
        return plan
    assert isinstance(kernel, Kernel)
    return plan.select(kernel)


def field_jitter(kernel: Kernel | Weighted) -> jax.Array:
    """Rows of a weighted field can coincide, so it needs more."""
    if not isinstance(kernel, Weighted):
        return jitter_of(kernel)
    variances = jnp.stack([field(0.0) for field in kernel.fields])
    return _WEIGHTED_JITTER * jnp.mean(kernel.weights**2 @ variances)


def parameter_program(inputs: Inputs) -> tuple[Outcome, jax.Array]:
    """The part of `latent_program` that a Metropolis step moves."""
    outcome, center = sample_program(inputs), inputs.latent.coefficients.sample_center()
    return outcome, jnp.asarray(numpyro.deterministic("center", center))


def latent_program(inputs: LatentInputs) -> None:
    """The hierarchical model (5.3) of Datta et al. (2016), with any family of readings."""
    pseudo = inputs.pseudo
    outcome, center = parameter_program(pseudo)
    kernel, nugget, matrix = Parts.of(pseudo, outcome)
    values, degrees = {"nugget": jnp.asarray(nugget)}, inputs.degrees
    if isinstance(degrees, dist.Distribution):
        values[DEGREES] = jnp.asarray(numpyro.sample(DEGREES, degrees))
    elif degrees is not None:
        values[DEGREES] = jnp.asarray(degrees)

    white = jnp.asarray(numpyro.sample("_effects", dist.Normal().expand([matrix.size]).to_event()))
    for name, value in named_effects(Readings(pseudo, outcome), center, white).items():
        numpyro.deterministic(name, value)
    prior: dist.Distribution
    if isinstance(kernel, Weighted):
        assert isinstance(inputs.plan, VecchiaPlan)
        solver, zeros = (
            VecchiaCovariance(kernel, field_jitter(kernel), inputs.plan),
            0.0 * inputs.cell,
        )
        prior = LinearGaussian(
            solver, jnp.asarray(zeros), Effects(jnp.zeros((len(zeros), 0)), None)
        )
    else:
        prior = Vecchia(kernel, inputs.plan, nugget=field_jitter(kernel))
    random = matrix.multiply(white) + jnp.asarray(numpyro.sample("field", prior))[inputs.cell]
    linear = random + noise_and_mean(pseudo, outcome, center)[1]

    if inputs.y is None:  # They are on the scale of their own Box-Cox power.
        linear = random + Readings(pseudo, outcome).prior_mean(center)
        numpyro.sample("_y", inputs.family.distribution(linear, values))
    else:
        terms = inputs.family.log_likelihood(linear, values, inputs.y, inputs.censored)
        numpyro.factor("y", jnp.sum(terms))
