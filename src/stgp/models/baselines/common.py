"""What the baselines share: their programs' data and last step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from stgp.data.encoder import Rows
from stgp.distributions.linear import LinearGaussian
from stgp.inference import COMPOSED
from stgp.inference.progress import Progress
from stgp.inference.search import approximate
from stgp.inference.target import make_target
from stgp.models.coefficients import Coefficients, coefficient_prior
from stgp.models.leaving_out import DROWNED, Hidden
from stgp.models.runs import Values
from stgp.models.trained import Problem, Trained


class Inputs(NamedTuple):
    """A program's data."""

    y: Any  # (n,), or None to simulate it.
    rows: Rows
    coefficients: Coefficients
    priors: dict[str, Distribution]
    own: Any  # Whatever else the model needs.
    noise_scales: np.ndarray | float = 1.0  # What multiplies each reading's nugget.


def observe(inputs: Inputs, root: jax.Array, basis: jax.Array | None = None) -> jax.Array:
    """Observe the regression, plus standard normal multiples of a `basis`, plus errors.

    `root` describes the errors, as for `LinearGaussian`. Returns the multiples.
    """
    center, design = inputs.coefficients.sample_center(), inputs.rows.design
    columns = design @ inputs.coefficients.root
    columns = columns if basis is None else jnp.hstack([columns, basis])
    readings = LinearGaussian(design @ center, columns, root)
    y = numpyro.sample("_y", readings, obs=inputs.y)
    effects: Any = numpyro.sample("_effects", readings.posterior(y), infer=COMPOSED)
    inputs.coefficients.record(center, effects)
    return effects[inputs.coefficients.root.shape[1] :]


def gather_inputs(trained: Trained, priors: Any, own: Any) -> Inputs:
    encoder, rows = trained.encoder, trained.encoder.training_rows()
    coefficients = coefficient_prior(encoder, rows.design, encoder.y, trained.priors)
    return Inputs(encoder.y, rows, coefficients, priors, own)


def pose(trained: Trained, progress: Progress) -> Problem:
    """Join a model's program to the training data, and find its mode."""
    target, start = make_target(*trained.definition())
    return Problem(target, approximate(target, start, None, progress), {}, {})


def hide(
    trained: Trained, observe: Callable[[Inputs, Values], None], dropped: np.ndarray
) -> Hidden | None:
    """Drown the dropped readings in noise."""
    inputs = trained.definition()[1]._replace(noise_scales=np.where(dropped, DROWNED, 1.0))
    return None if inputs.coefficients.sampled else Hidden(observe, inputs, trained.parameters, {})
