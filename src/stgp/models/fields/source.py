"""What is known of a field in each draw of a posterior, and where it is wanted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.kernels.mixture import expand
from stgp.models.runs import Values
from stgp.solvers.iterative.solver import Readings
from stgp.solvers.points import Points

Known = tuple[Kernel, jax.Array | float, jax.Array | np.ndarray]
"""The kernel, the nugget, and the values at the known points."""


class Source(NamedTuple):
    given: Callable[[Values], Known]  # A pytree.
    covariates: np.ndarray | None = None  # Of the known points, if the kernel depends on any.
    blank: bool = False  # Whether the values count as 0, so that draws are only kriging's errors.

    def processes(
        self, parameters: Values, covariates: np.ndarray | None
    ) -> tuple[list[Kernel], jax.Array]:
        """Return the stationary kernels, and their weights (points or 1, processes)."""
        kernel = self.given(parameters)[0]
        return ([kernel], jnp.ones((1, 1))) if covariates is None else expand(kernel, covariates)

    def readings(self, parameters: Values, columns: Values) -> Readings:
        """The `columns` hold several draws, which all take the kernel of the `parameters`."""
        values = jax.vmap(lambda draw: jnp.asarray(self.given(draw)[2]), out_axes=1)(columns)
        values = jnp.zeros_like(values) if self.blank else values
        (kernels, weights), count = self.processes(parameters, self.covariates), len(values)
        noise = jnp.broadcast_to(self.given(parameters)[1], count)
        return Readings(kernels, jnp.broadcast_to(weights, (count, len(kernels))), noise, values)


class Kriging(NamedTuple):
    """A field that is `known` at some points, with noise unless it is `exact`."""

    source: Source
    known: Points
    new: Points
    guide: Kernel | None  # A typical kernel, or None for a field in space alone.
    exact: bool
    covariates: np.ndarray | None = None  # Of the new points.


def add_up(processes: jax.Array, weights: jax.Array) -> jax.Array:
    """Turn (rows, processes, k) into their weighted sums (k, rows)."""
    return (processes * weights[..., None].astype(processes.dtype)).sum(axis=1).T
