"""The new places and times to which a network's separable fields are kriged."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stgp.kernels import Kernel
from stgp.solvers.dense import JITTER, covariance_matrix, covariance_root, cross_covariance
from stgp.solvers.iterative.bases import Single
from stgp.solvers.iterative.blocks import Blocks, plan_blocks
from stgp.solvers.iterative.factors import extend
from stgp.solvers.iterative.processes import NEIGHBORS
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.points import Points, as_points, distinct_rows

MAX_DENSE_SITES = 500
_MAX_CELLS = 30_000_000


class NewSites(eqx.Module):
    """Distinct places to which a spatial field is kriged from known ones."""

    known: jax.Array
    sites: jax.Array
    # Vecchia blocks for the errors, and each place's slot, if there are too many for dense algebra.
    vecchia: tuple[Blocks, np.ndarray] | None

    def __init__(self, known: np.ndarray, sites: np.ndarray) -> None:
        self.known, self.sites, self.vecchia = jnp.asarray(known), jnp.asarray(sites), None
        if len(sites) > MAX_DENSE_SITES:
            first, site = distinct_rows(both := np.vstack([known, sites]))
            blocks = plan_blocks(as_points(both[first]), 0.0, NEIGHBORS, len(known))
            self.vecchia = blocks, blocks.slots()[site[len(known) :]]

    def covariance(self, kernel: Kernel) -> jax.Array:
        """Return the covariance (known, places)."""
        both = (Points(x, jnp.zeros(len(x))) for x in (self.known, self.sites))  # type: ignore[arg-type]
        return cross_covariance(kernel, *both)

    def errors(self, key: jax.Array, kernel: Kernel, count: int) -> jax.Array:
        """Draw independent kriging errors (count, places)."""
        if self.vecchia is not None:
            (blocks, slot), basis = self.vecchia, Single()
            scale, matrices, _ = basis.spectrum(kernel)
            zeros = jnp.zeros((1, blocks.known, count))
            return extend(blocks, matrices(blocks.points), basis.band, zeros, scale, key)[0, slot].T
        root = covariance_root(kernel, self.known)
        white = solve_triangular(root, self.covariance(kernel), lower=True)
        rest = covariance_matrix(kernel, self.sites) - white.T @ white
        rest += (100 * JITTER * kernel(0.0) + 1e-300) * jnp.eye(len(rest))
        return jax.random.normal(key, (count, len(rest))) @ jnp.linalg.cholesky(rest).T


class Targets(eqx.Module):
    """New points, on the grid of their distinct times and places."""

    sites: NewSites
    site: jax.Array  # Of each point.
    moment: jax.Array
    calendar: jax.Array  # The network's times and the new ones.
    known: jax.Array  # Where the network's times lie in that calendar.
    wanted: jax.Array  # Where the new ones do.
    own_keys: dict[int, jax.Array]

    def __init__(self, plan: NetworkPlan, new: Points) -> None:
        first, site = distinct_rows(new.coords)
        times, moment = np.unique(new.times, return_inverse=True)
        if len(times) * max(len(first), len(plan.sites)) > _MAX_CELLS:
            raise ValueError(
                f"The new rows have {len(first):,} distinct places and {len(times):,} distinct "
                f"times, and the fields are drawn on a grid of at most {_MAX_CELLS:,} cells. "
                "Round the times, or predict the rows in parts."
            )
        calendar = np.union1d(plan.calendar, times)
        self.sites = NewSites(np.asarray(plan.sites), new.coords[first])
        self.site, self.moment, self.calendar = map(jnp.asarray, (site, moment, calendar))
        self.known = jnp.asarray(np.searchsorted(calendar, plan.calendar))
        self.wanted = jnp.asarray(np.searchsorted(calendar, times))
        self.own_keys = {}

    def with_keys(self, keys: dict[int, jax.Array]) -> "Targets":
        """Give some fields, by their number, a key of their own for their errors at new places."""
        return eqx.tree_at(lambda old: old.own_keys, self, keys)

    def pick(self, grids: list[jax.Array]) -> jax.Array:
        """Turn each field's values (k, times, places) into (points, fields, k)."""
        return jnp.stack([grid[:, self.moment, self.site].T for grid in grids], axis=1)
