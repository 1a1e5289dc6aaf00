"""The response form of the DNNGP, as a NumPyro program."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.inference import COMPOSED
from stgp.models.coefficients import Coefficients
from stgp.models.covariance import Covariance
from stgp.models.parameters import sample_parameters
from stgp.solvers.dense import covariance_root


class Inputs(NamedTuple):
    """The program's data."""

    y: Any  # (n,), or None to simulate it.
    design: Any  # (n, p)
    plan: Any  # Of either kind.
    covariance: Covariance
    priors: dict[str, Distribution]
    step: Any  # The usual lag between readings.
    coefficients: Coefficients
    sites: Any  # (stations, dimension), if there are levels.
    station: Any  # (n,), likewise.
    noise_scales: np.ndarray | jax.Array | float = 1.0  # What multiplies each reading's nugget.


def program(inputs: Inputs) -> None:
    """``y = X beta + level[station] + w + noise``: (5.1) of Datta et al. (2016).

    The levels are the kernel's time-constant terms at the stations. They and beta are integrated
    out exactly, and ``w + noise`` has the nearest-neighbour density (3.2).
    """
    observe(inputs, sample_parameters(inputs.covariance.kernel, inputs.priors, inputs.step))


def observe(inputs: Inputs, values: dict[str, Any]) -> None:
    """Add the readings and their Gaussian effects to a program, given the parameters."""
    field, static, nugget = inputs.covariance.bind(values)
    root = None if static is None else covariance_root(static, inputs.sites)
    center = inputs.coefficients.sample_center()

    nugget = nugget * inputs.noise_scales
    errors = Vecchia(field, inputs.plan, nugget=nugget, loc=inputs.design @ center)
    design = inputs.design @ inputs.coefficients.root
    readings = VecchiaRegression(errors, design, station=inputs.station, root=root)
    y = numpyro.sample("_y", readings, obs=inputs.y)

    effects: Any = numpyro.sample("_effects", readings.posterior(y), infer=COMPOSED)
    inputs.coefficients.record(center, effects)
    if root is not None:
        numpyro.deterministic("station_level", root @ effects[design.shape[1] :])
