"""The observation models (1), (2) and (5) of Bliznyuk et al. (2014), and their linearisation.

`eta` is the logarithm of the outdoor concentration in each row. A fit stores it as ``levels``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from stgp.engine.records import Array, Column, Index
from stgp.engine.runs import Values

NUGGETS = ("nugget", "indoor_nugget", "aggregate_nugget")
SLOPES = ("indoor_slope", "aggregate_slope")
INTERCEPTS = ("indoor_intercept", "aggregate_intercept")


class Sources(NamedTuple):
    """The readings, on the log scale. A daily one has a single row, and its model is linear."""

    y: Float[Array, " readings"]  # With sums turned into means.
    kind: Int[Array, " readings"]
    household: Int[Array, " readings"]  # Or -1.
    reading: Index
    point: Column  # The value of eta about which the readings are expanded.

    def total(self, rows: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(rows, self.reading, len(self.kind))

    def noise(self, values: Values) -> jax.Array:
        return jnp.array([values.get(name, 1.0) for name in NUGGETS])[self.kind]

    def slopes(self, values: Values) -> jax.Array:
        return jnp.array([1.0, *(values.get(name, 1.0) for name in SLOPES)])[self.kind]

    def intercepts(self, values: Values) -> jax.Array:
        shared = jnp.array([0.0, *(values.get(name, 0.0) for name in INTERCEPTS)])[self.kind]
        return shared + jnp.append(values.get("household", jnp.zeros(0)), 0.0)[self.household]

    def exact(self, values: Values, eta: jax.Array) -> jax.Array:
        """Equation (4), for a mean: each reading less its intercept and its error."""
        scaled, days = self.slopes(values)[self.reading] * eta, self.total(jnp.ones_like(eta))
        middle = self.total(scaled) / days
        return middle + jnp.log(self.total(jnp.exp(scaled - middle[self.reading])) / days)

    def linear(self, values: Values, eta: jax.Array) -> jax.Array:
        """Equation (14), which stands in for `exact`."""
        point = jnp.asarray(self.point)
        height, change = jax.jvp(lambda at: self.exact(values, at), (point,), (eta - point,))
        return height + change

    def log_ratio(self, values: Values, eta: jax.Array) -> jax.Array:
        """Return the exact log likelihood less the linearised one."""
        rest = self.y - self.intercepts(values)
        squares = [(rest - form(values, eta)) ** 2 for form in (self.linear, self.exact)]
        return jnp.sum((squares[0] - squares[1]) / self.noise(values)) / 2
