"""Joint draws of a field at new points, given noisy values at known ones.

The Vecchia product is continued over the new points. Each is conditioned on its nearest known
points and on its nearest earlier new points. The two kinds have separate budgets, because on a
dense grid new points would otherwise crowd the readings out.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.dense import JITTER
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.neighbors import earlier_neighbors
from stgp.solvers.vecchia.ordering import order_points
from stgp.solvers.vecchia.plan import VecchiaPlan, lay_out
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weights import whitener


class Extension(eqx.Module):
    """How to continue a field from known points to new ones."""

    plan: VecchiaPlan | None  # None if there is nothing to draw.
    position: jax.Array  # Of each new row, among the known points followed by the drawn ones.

    def draw(self, key: jax.Array, kernel: Kernel, nugget: Any, known: jax.Array) -> jax.Array:
        """Draw the noiseless field at the new rows, given its values plus noise at known points."""
        return self.draw_with(key, self.whitener(kernel, nugget), known)

    def whitener(self, kernel: Kernel, nugget: Any) -> Triangular | None:
        if self.plan is None:
            return None
        jitter = JITTER * kernel(0.0) + 1e-100
        return whitener(kernel, jnp.maximum(nugget, jitter), self.plan, jitter)

    def draw_with(self, key: jax.Array, matrix: Triangular | None, known: jax.Array) -> jax.Array:
        """Like `draw`, with the costly part done."""
        if matrix is None:
            return known[self.position]
        innovations = jax.random.normal(key, (len(matrix.sets),))
        return matrix.extend(known, innovations)[self.position]


def extend(
    known: Points,
    new: Points,
    neighbors: int,
    guide: Kernel | None = None,
    *,
    exact: bool = False,
    devices: int | None = None,
    covariates: tuple[np.ndarray, np.ndarray] | None = None,
) -> Extension:
    """Plan draws at `new`. Equal new points share a draw.

    Each has `neighbors` known and `neighbors` new points to condition on. If the known values are
    `exact`, a new point that coincides with a known one copies it. `covariates` are those of the
    known points and of the new, for a kernel that depends on them.
    """
    count = len(known.times)
    pool = known.join(new) if exact else new
    assert not (exact and covariates)
    first, kind = distinct_rows(np.column_stack([*pool, *(covariates or ())[1:]]))
    position = kind[count:] if exact else kind + count
    targets = pool.take(first[count:] if exact else first)
    if len(targets.times) == 0:
        return Extension(None, jnp.asarray(position))
    order = order_points(targets)
    ordered = targets.take(order)
    among_known = nearest_neighbors(known, ordered, min(neighbors, count), guide)
    if covariates is None and not np.ptp(known.join(targets).times):
        among_known = reach_across_gaps(known.coords, ordered.coords, among_known)
    among_new = earlier_neighbors(ordered, min(neighbors, len(order) - 1), guide)
    sets = np.hstack([among_known, np.where(among_new < 0, -1, order[among_new] + count)])
    values = np.vstack([covariates[0], covariates[1][first]]) if covariates else None
    points = known.join(targets)
    plan = lay_out(points, order + count, sets, noisy=count, devices=devices, covariates=values)
    return Extension(plan, jnp.asarray(position))
