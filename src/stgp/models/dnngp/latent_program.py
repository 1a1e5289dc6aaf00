"""The latent form of the DNNGP, as a NumPyro program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stgp.distributions import Vecchia
from stgp.kernels import Kernel
from stgp.models.dnngp.program import Inputs
from stgp.models.families import DEGREES, Family
from stgp.models.parameters import sample_parameters
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.dense import JITTER, covariance_root
from stgp.solvers.vecchia.effects import Levels
from stgp.solvers.vecchia.marginal import Effects


class LatentInputs(NamedTuple):
    """The program's data."""

    # The design and the priors. Its plan and its y serve only the sampler: they describe Gaussian
    # readings that say about as much as the real ones. Without a plan, it uses the field's.
    working: Inputs
    plan: VecchiaPlan | AdaptivePlan  # Over the reference set.
    cell: Any  # (n,): each reading's place in the reference set.
    family: Family
    y: Any  # (n,), or None to simulate it.
    censored: Any  # (n,), or None if no reading is.
    degrees: Any  # For Student t errors: a prior, or a fixed value.


def parameter_program(inputs: Inputs) -> None:
    """The part of `latent_program` that a Metropolis step moves."""
    _sample_parameters(inputs)


def _sample_parameters(inputs: Inputs) -> tuple[dict[str, Any], Any]:
    values = sample_parameters(inputs.covariance.kernel, inputs.priors, inputs.step)
    return values, numpyro.deterministic("center", inputs.coefficients.sample_center())


def effects_of(inputs: Inputs, static: Kernel | None) -> Effects:
    """Return the matrix that multiplies the standardised coefficients and levels."""
    levels = (
        None if static is None else Levels(inputs.station, covariance_root(static, inputs.sites))
    )
    return Effects(inputs.design @ inputs.coefficients.root, levels)


def jitter_of(kernel: Kernel) -> Any:
    return JITTER * kernel(0.0) + 1e-100


def latent_program(inputs: LatentInputs) -> None:
    """The hierarchical model (5.3) of Datta et al. (2016), with any family of readings."""
    values, center = _sample_parameters(inputs.working)
    kernel, static, values["nugget"] = inputs.working.covariance.bind(values)
    values[DEGREES] = inputs.degrees
    if isinstance(inputs.degrees, dist.Distribution):
        values[DEGREES] = numpyro.sample(DEGREES, inputs.degrees)

    matrix = effects_of(inputs.working, static)
    effects: Any = numpyro.sample("_effects", dist.Normal().expand((matrix.size,)).to_event(1))
    inputs.working.coefficients.record(center, effects)
    field: Any = numpyro.sample("field", Vecchia(kernel, inputs.plan, nugget=jitter_of(kernel)))
    linear = inputs.working.design @ center + matrix.multiply(effects) + field[inputs.cell]

    if inputs.y is None:
        numpyro.sample("_y", inputs.family.distribution(linear, values))
    else:
        terms = inputs.family.log_likelihood(linear, values, inputs.y, inputs.censored)
        numpyro.factor("y", jnp.sum(terms))
