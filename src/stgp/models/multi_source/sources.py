"""The observation models (1), (2) and (5) of Bliznyuk et al. (2014), and their linearisation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stgp.kernels import Kernel, Matern, TemporalExponential, TemporalTaper
from stgp.kernels.base import Constant
from stgp.solvers import BandedPlan

NUGGETS = ("nugget", "indoor_nugget", "aggregate_nugget")
SLOPES = ("indoor_slope", "aggregate_slope")
INTERCEPTS = ("indoor_intercept", "aggregate_intercept")
FIELD = ("variance", "space_decay", "time_decay")

JITTER = 1e-8
"""The variance of the noise with which the field is taken to be known."""


class Field(NamedTuple):
    """The short-range field's form, and its plans for the readings and for single rows."""

    smoothness: Constant
    taper: TemporalTaper
    readings: BandedPlan
    rows: BandedPlan

    def kernel(self, values: Mapping[str, Any]) -> Kernel:
        """Equations (11) to (13)."""
        space = Matern(values["variance"], values["space_decay"], self.smoothness)
        return space * TemporalExponential(1.0, values["time_decay"]) * self.taper


class Sources(NamedTuple):
    """The readings, on the log scale. A daily one has a single row, and its model is linear."""

    y: Any  # (readings,), with sums turned into means, or None to simulate them.
    kind: Any
    household: Any  # Or -1.
    reading: Any  # Of each row.
    point: Any  # (rows,): the log level about which the readings are expanded.
    field: Field | None

    def total(self, rows: Any) -> jax.Array:
        return jax.ops.segment_sum(rows, self.reading, len(self.kind))

    def noise(self, values: Mapping[str, Any]) -> jax.Array:
        return jnp.array([values.get(name, 1.0) for name in NUGGETS])[self.kind]

    def slopes(self, values: Mapping[str, Any]) -> jax.Array:
        return jnp.array([1.0, *(values.get(name, 1.0) for name in SLOPES)])[self.kind]

    def intercepts(self, values: Mapping[str, Any]) -> jax.Array:
        shared = jnp.array([0.0, *(values.get(name, 0.0) for name in INTERCEPTS)])[self.kind]
        return shared + jnp.append(values.get("household", jnp.zeros(0)), 0.0)[self.household]

    def exact(self, values: Mapping[str, Any], levels: Any) -> jax.Array:
        """Equation (4), for a mean: each reading less its intercept and its error."""
        scaled, days = self.slopes(values)[self.reading] * levels, self.total(jnp.ones_like(levels))
        middle = self.total(scaled) / days
        return middle + jnp.log(self.total(jnp.exp(scaled - middle[self.reading])) / days)

    def expansion(self, values: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
        """Equations (15) and (18): each reading's offset, and each row's weight."""
        slope, height = self.slopes(values)[self.reading], self.exact(values, self.point)
        days = self.total(jnp.ones_like(self.point))
        weights = slope * jnp.exp(slope * self.point - height[self.reading]) / days[self.reading]
        return height - self.total(weights * self.point), weights

    def linear(self, values: Mapping[str, Any], levels: Any) -> jax.Array:
        """Equation (14), which stands in for `exact`."""
        offset, weights = self.expansion(values)
        return offset + self.total(weights * levels)

    def log_ratio(self, values: Mapping[str, Any], levels: Any) -> jax.Array:
        """Return the exact log likelihood less the linearised one."""
        rest = self.y - self.intercepts(values)
        squares = [(rest - form(values, levels)) ** 2 for form in (self.linear, self.exact)]
        return jnp.sum((squares[0] - squares[1]) / self.noise(values)) / 2
