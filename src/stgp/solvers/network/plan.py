"""Readings at a limited number of sites and times."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stgp.solvers.points import as_points, distinct_rows

MAX_SITES = 2000


class NetworkPlan(eqx.Module):
    """Where each reading lies on the grid of sites and times. `network_plan` builds one.

    It is a pytree of arrays. These attributes are public:

    Attributes
    ----------
    sites : (sites, dimension)
        The distinct coordinates, in order of first appearance.
    calendar : (times,)
        The distinct times, rising.
    """

    sites: jax.Array
    calendar: jax.Array
    site: jax.Array  # Of each row.
    moment: jax.Array
    slot: jax.Array  # Each row's rank among those of its time.
    slots: int = eqx.field(static=True)  # The most rows at one time.
    repeats: bool = eqx.field(static=True)  # Whether any cell has several rows.

    def to_grid(
        self,
        values: jax.Array | np.ndarray,
        moments: int | None = None,
        at: jax.Array | None = None,
    ) -> jax.Array:
        """Sum values (rows, ...) by cell. `at` places the calendar in a longer one."""
        shape = (moments or len(self.calendar), len(self.sites), *values.shape[1:])
        moment = self.moment if at is None else at[self.moment]
        return jnp.zeros(shape).at[moment, self.site].add(values)

    def to_slots(self, values: jax.Array, fill: float = 0) -> jax.Array:
        """Arrange values (rows, ...) as (times, slots, ...)."""
        empty = jnp.full((len(self.calendar), self.slots, *values.shape[1:]), fill, values.dtype)
        return empty.at[self.moment, self.slot].set(values)


def network_plan(coords: ArrayLike, times: ArrayLike) -> NetworkPlan:
    """Lay out readings at Cartesian coordinates (n, dimension) and times (n,), in any order.

    Missing cells are simply absent, and time steps may be uneven.
    """
    points = as_points(coords, times)
    first, site = distinct_rows(points.coords)
    if len(first) > MAX_SITES:
        raise ValueError(
            f"There are {len(first):,} distinct sites, and the cost of a network solver grows with "
            f"their cube. It takes at most {MAX_SITES:,}. Use stgp.DNNGP or a Vecchia distribution."
        )
    calendar, moment, counts = np.unique(points.times, return_inverse=True, return_counts=True)
    slot = np.argsort(np.argsort(moment, kind="stable")) - (np.cumsum(counts) - counts)[moment]
    repeats = len(np.unique(moment * len(first) + site)) < len(site)
    return NetworkPlan(
        sites=jnp.asarray(points.coords[first]),
        calendar=jnp.asarray(calendar),
        site=jnp.asarray(site),
        moment=jnp.asarray(moment),
        slot=jnp.asarray(slot),
        slots=int(counts.max()),
        repeats=repeats,
    )
