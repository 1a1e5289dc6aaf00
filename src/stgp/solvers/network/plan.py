"""Readings at a limited number of places and times."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stgp.solvers.points import as_points, distinct_rows, ranks_in_groups

MAX_SITES = 2000


class NetworkPlan(eqx.Module):
    """Where each reading lies on the grid of a network's stations and times.

    Users do not create one directly: `network_plan` returns it. It is a pytree of arrays. Only the
    attributes below are public.

    Attributes
    ----------
    sites : jax.Array of shape (stations, dimension)
        The stations' coordinates, in order of first appearance.
    calendar : jax.Array of shape (times,)
        The distinct times, in rising order.
    """

    sites: jax.Array
    calendar: jax.Array
    site: jax.Array  # Each row's position in `sites`.
    moment: jax.Array  # Each row's position in `calendar`.
    slot: jax.Array  # Each row's rank among those of its time.
    slots: int = eqx.field(static=True)  # The most rows at one time.
    repeats: bool = eqx.field(static=True)  # Whether any cell has several rows.

    def to_grid(
        self,
        values: jax.Array | np.ndarray,
        moments: int | None = None,
        at: jax.Array | None = None,
    ) -> jax.Array:
        """Add up the rows' values in each cell of the grid of times and stations.

        Parameters
        ----------
        values : array of shape (rows, ...)
            The values, in the order in which the rows were given to the plan.
        moments : int, default None
            The length of a longer calendar to lay the grid on. By default it is the plan's own.
        at : jax.Array of shape (times,), default None
            The position of each of the plan's times in that longer calendar.

        Returns
        -------
        jax.Array of shape (times, stations, ...)
            The sums, with 0 in empty cells.
        """
        shape = (moments or len(self.calendar), len(self.sites), *values.shape[1:])
        moment = self.moment if at is None else at[self.moment]
        return jnp.zeros(shape).at[moment, self.site].add(values)

    def to_slots(self, values: jax.Array, fill: float = 0) -> jax.Array:
        """Arrange the rows' values by time, with a slot for each of a time's rows.

        Parameters
        ----------
        values : jax.Array of shape (rows, ...)
            The values, in the order in which the rows were given to the plan.
        fill : float, default 0
            The value of the spare slots, at times that have fewer rows than the fullest.

        Returns
        -------
        jax.Array of shape (times, slots, ...)
            The arranged values.
        """
        empty = jnp.full((len(self.calendar), self.slots, *values.shape[1:]), fill, values.dtype)
        return empty.at[self.moment, self.slot].set(values)


def network_plan(coords: ArrayLike, times: ArrayLike) -> NetworkPlan:
    """Place readings on the grid of their stations and times, for an exact distribution.

    The readings may come in any order, and the time steps may be uneven. Where a station has no
    reading at a time, leave that row out.

    Parameters
    ----------
    coords : array_like of shape (n, dimension)
        Each reading's Cartesian coordinates. Equal coordinates are one station.
        `stgp.data.lonlat_to_km` makes them from degrees.
    times : array_like of shape (n,)
        Each reading's time, as a number.

    Returns
    -------
    NetworkPlan
        The plan, for `stgp.distributions.StateSpace` or `stgp.distributions.Kronecker`.

    Raises
    ------
    ValueError
        If an array has the wrong shape, a value is not finite, the times are not numbers, or there
        are more than 2,000 stations.
    """
    points = as_points(coords, times)
    first, site = distinct_rows(points.coords)
    if len(first) > MAX_SITES:
        raise ValueError(
            f"There are {len(first):,} distinct places, and the cost of a network solver grows "
            f"with their cube. It takes at most {MAX_SITES:,}. Use stgp.DNNGP or a Vecchia "
            "distribution."
        )
    calendar, moment, counts = np.unique(points.times, return_inverse=True, return_counts=True)
    repeats = len(np.unique(moment * len(first) + site)) < len(site)
    return NetworkPlan(
        sites=jnp.asarray(points.coords[first]),
        calendar=jnp.asarray(calendar),
        site=jnp.asarray(site),
        moment=jnp.asarray(moment),
        slot=jnp.asarray(ranks_in_groups(moment)),
        slots=int(counts.max()),
        repeats=repeats,
    )
