"""What is known of a field in each draw of a posterior, and where it is wanted."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.records import Table
from stgp.engine.runs import Values
from stgp.kernels import Kernel
from stgp.solvers.iterative.solver import Readings
from stgp.solvers.points import Points


class Known(NamedTuple):
    kernel: Kernel
    nugget: jax.Array | np.ndarray | float
    values: jax.Array | np.ndarray  # At the known points.


Weighted = tuple[list[Kernel], jax.Array]
"""Stationary kernels, and their weights (points or 1, processes)."""


class Source(NamedTuple):
    """How a draw gives a field's kernel, noise and known values, by functions that are pytrees.

    With `weigh`, the field is a weighted sum of processes.
    """

    given: Callable[[Values], Known]
    weigh: Callable[[Values, Table], Weighted] | None = None
    rows: Table | None = None  # The known points, for `weigh`.
    blank: bool = False  # Whether the values count as 0, so that draws are only kriging's errors.

    def processes(self, parameters: Values, rows: Table | None) -> Weighted:
        if self.weigh is None or rows is None:
            return [self.given(parameters).kernel], jnp.ones((1, 1))
        return self.weigh(parameters, rows)

    def readings(self, parameters: Values, columns: Values) -> Readings:
        """The `columns` hold several draws, which all take the kernel of the `parameters`."""
        values = jax.vmap(lambda draw: jnp.asarray(self.given(draw).values), out_axes=1)(columns)
        values = jnp.zeros_like(values) if self.blank else values
        (kernels, weights), count = self.processes(parameters, self.rows), len(values)
        noise = jnp.broadcast_to(self.given(parameters).nugget, count)
        return Readings(kernels, jnp.broadcast_to(weights, (count, len(kernels))), noise, values)


class Kriging(NamedTuple):
    """A field that is `known` at some points, with noise unless it is `exact`."""

    source: Source
    known: Points
    new: Points
    guide: Kernel | None  # A typical kernel, or None for a field in space alone.
    exact: bool
    rows: Table | None = None  # The new points, if the source weighs them.


def add_up(processes: jax.Array, weights: jax.Array) -> jax.Array:
    """Turn (rows, processes, k) into their weighted sums (k, rows)."""
    return (processes * weights[..., None].astype(processes.dtype)).sum(axis=1).T
