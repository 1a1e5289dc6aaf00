"""The rural/urban model as a NumPyro program, with its fields and coefficients integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro
from numpyro.distributions import Distribution

from stgp.distributions import StateSpace, StateSpaceRegression
from stgp.inference import COMPOSED
from stgp.kernels import Kernel, Sum
from stgp.models.coefficients import Coefficients
from stgp.models.covariance import Covariance
from stgp.models.leaving_out import DROWNED, Errors, Gaussian, Hidden
from stgp.models.runs import Values
from stgp.solvers import NetworkPlan


class Readings(NamedTuple):
    """The training rows, and the form of their covariance."""

    y: Any  # (n,), or None to simulate it.
    design: Any
    plan: NetworkPlan
    weights: Any  # (n, fields): 1 for the background field, the weight, and 1 for a station effect.
    count: Any  # (n,): the readings behind each average.
    covariance: Covariance  # Its kernel is the sum of the fields', before weighting.

    def fields(self, values: Mapping[str, Any], columns: Any) -> tuple[list[Kernel], Any]:
        """Return the fields' kernels, and their weights in rows whose `weights` are `columns`."""
        return field_kernels(self.covariance.bind(values).field), columns

    def errors(self, values: Mapping[str, Any], coefficients: Any) -> StateSpace:
        """Return the distribution of the readings, given the parameters and all coefficients."""
        kernels, weights = self.fields(values, self.weights)
        nugget, loc = self.covariance.bind(values).nugget / self.count, self.design @ coefficients
        return StateSpace(kernels, self.plan, weights=weights, nugget=nugget, loc=loc)


class Inputs(NamedTuple):
    """The program's data."""

    readings: Readings
    priors: dict[str, Distribution]
    coefficients: Coefficients


def field_kernels(kernel: Kernel) -> list[Kernel]:
    return [*field_kernels(kernel.left), kernel.right] if isinstance(kernel, Sum) else [kernel]


def program(inputs: Inputs) -> None:
    """Equations (3.1) to (3.5) of Sahu, Gelfand and Holland (2006)."""
    observe(inputs, {name: numpyro.sample(name, prior) for name, prior in inputs.priors.items()})


def observe(inputs: Inputs, values: dict[str, Any]) -> None:
    """Add the readings and the coefficients to a program, given the parameters."""
    readings, coefficients = inputs.readings, inputs.coefficients
    center = coefficients.sample_center()
    errors = readings.errors(values, center)
    regression = StateSpaceRegression(errors, readings.design @ coefficients.root)
    y = numpyro.sample("_y", regression, obs=readings.y)
    effects: Any = numpyro.sample("_effects", regression.posterior(y), infer=COMPOSED)
    coefficients.record(center, effects)


def as_gaussian(readings: Readings) -> Gaussian:
    return Gaussian(_errors, readings, readings.covariance.free_parameters())


def _errors(readings: Readings, values: Values) -> Errors:
    errors = readings.errors(values, values["coefficients"])
    return errors._matrix, readings.y - errors.loc


def hide(readings: Readings, coefficients: Coefficients, dropped: np.ndarray) -> Hidden | None:
    """Make the dropped rows averages of next to no readings."""
    if coefficients.sampled:
        return None
    readings = readings._replace(count=readings.count / np.where(dropped, DROWNED, 1.0))
    inputs = Inputs(readings, {}, coefficients)
    return Hidden(observe, inputs, readings.covariance.free_parameters(), {})
