"""The rural/urban model as a NumPyro program, with its fields and coefficients integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpyro
from numpyro.distributions import Distribution

from stgp.distributions import StateSpace, StateSpaceRegression
from stgp.inference import COMPOSED
from stgp.kernels import Kernel, Sum
from stgp.models.coefficients import Coefficients
from stgp.models.covariance import Covariance
from stgp.solvers import NetworkPlan


class Readings(NamedTuple):
    """The training rows, and the form of their covariance."""

    y: Any  # (n,), or None to simulate it.
    design: Any
    plan: NetworkPlan
    weights: Any  # (n, fields): 1 for the background field, the weight, and 1 for a station effect.
    count: Any  # (n,): the readings behind each average.
    covariance: Covariance  # Its kernel is the sum of the fields', before weighting.

    def errors(self, values: Mapping[str, Any], coefficients: Any) -> StateSpace:
        """Return the distribution of the readings, given the parameters and all coefficients."""
        kernel, _, nugget = self.covariance.bind(values)
        return StateSpace(
            field_kernels(kernel),
            self.plan,
            weights=self.weights,
            nugget=nugget / self.count,
            loc=self.design @ coefficients,
        )


class Inputs(NamedTuple):
    """The program's data."""

    readings: Readings
    priors: dict[str, Distribution]
    coefficients: Coefficients


def field_kernels(kernel: Kernel) -> list[Kernel]:
    return [*field_kernels(kernel.left), kernel.right] if isinstance(kernel, Sum) else [kernel]


def program(inputs: Inputs) -> None:
    """Equations (3.1) to (3.5) of Sahu, Gelfand and Holland (2006)."""
    readings, coefficients = inputs.readings, inputs.coefficients
    values = {name: numpyro.sample(name, prior) for name, prior in inputs.priors.items()}
    center = coefficients.sample_center()
    errors = readings.errors(values, center)
    regression = StateSpaceRegression(errors, readings.design @ coefficients.root)
    y = numpyro.sample("_y", regression, obs=readings.y)
    effects: Any = numpyro.sample("_effects", regression.posterior(y), infer=COMPOSED)
    coefficients.record(center, effects)
