"""Conditioning sets that follow the parameters: Algorithm 1 of Datta et al. (2016)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from stgp.kernels import Kernel
from stgp.kernels.monotone import rises_with_lag
from stgp.solvers.devices import unplaced
from stgp.solvers.native import library
from stgp.solvers.points import Points, as_points, distinct_rows
from stgp.solvers.vecchia.cholesky import triangle
from stgp.solvers.vecchia.chunks import chunk_size, chunked, devices_for, gather, padded_count
from stgp.solvers.vecchia.eligible import eligible_sets
from stgp.solvers.vecchia.native import selection
from stgp.solvers.vecchia.ordering import order_points
from stgp.solvers.vecchia.plan import (
    EMPTY,
    NOISY,
    Layout,
    Positions,
    Share,
    Table,
    VecchiaPlan,
    check_neighbors,
    deal_rows,
)

_MAX_AXIS = 2048  # Sites, or times, whose separations are tabulated pair by pair.


class _Table(NamedTuple):
    """Every distinct distance with every distinct lag."""

    site: jax.Array  # Of each point.
    moment: jax.Array
    # (places, places): this plus `by_moments` is a pair's entry in `separations`.
    by_sites: jax.Array
    by_moments: jax.Array
    separations: Table


class AdaptivePlan(eqx.Module):
    """Each point's eligible set: the candidates from which a kernel picks its conditioning set.

    Users do not create one directly: `adaptive_plan` returns it. It is a pytree of arrays, so pass
    it to compiled functions as an argument. `select` is public, and its attributes are not.
    """

    points: Points
    order: jax.Array
    pattern: jax.Array
    # For each pattern, and for the padding that fills the last chunks:
    first: jax.Array
    counts: jax.Array
    offsets: jax.Array
    entries: jax.Array  # Of the candidates, in `separations`.
    separations: tuple[jax.Array, jax.Array]
    dealt: tuple[jax.Array, jax.Array]  # The patterns and the rows of each device.
    table: _Table | None
    neighbors: int = eqx.field(static=True)
    repeats: bool = eqx.field(static=True)

    def select(self, kernel: Kernel) -> VecchiaPlan:
        """Give each point the earlier points that are most correlated with it.

        This works under `jit`. `stgp.distributions.Vecchia` calls it for you.

        Parameters
        ----------
        kernel : Kernel
            A kernel of the form that the plan was built for, with values for all its parameters.

        Returns
        -------
        VecchiaPlan
            The conditioning sets under that kernel.

        Raises
        ------
        ValueError
            If a parameter is None.
        """
        # Single precision makes the ranking fast. It keeps the order, and only widens the ties.
        correlation = lax.stop_gradient(kernel(*self.separations) / kernel(0.0)).astype("float32")
        choose = selection.most_correlated if library.in_use() else _most_correlated
        offsets = choose(correlation, self.entries, self.offsets, self.neighbors)
        offsets = jnp.pad(offsets, ((0, 0), (0, 1)))
        kinds = jnp.where(offsets > 0, NOISY, EMPTY).at[:, -1].set(NOISY).astype("int8")
        rows = jnp.arange(len(self.order), dtype="int32")
        sets = gather(self.order, rows[:, None] - gather(offsets, self.pattern))
        members = _chunked(gather(self.order, self.first[:, None] - offsets))
        patterns, dealt = self.dealt
        share = Share(
            Layout(self._geometry(members), _chunked(kinds)),
            _chunked(self.counts),
            members,
            patterns,
            gather(sets, dealt[:, 0]).swapaxes(1, 2),
        )
        table = None if self.table is None else self.table.separations
        sizes = self.points.coords.shape[1], len(patterns), self.repeats
        return VecchiaPlan(sets, self.pattern, share, table, *sizes)

    def _geometry(self, members: jax.Array) -> jax.Array | Positions:
        if self.table is None:
            coords, times = jax.tree.map(jnp.asarray, self.points)
            return tuple(gather(axis, members) for axis in coords.T), gather(times, members)
        site, moment, by_sites, by_moments, _ = self.table
        look_up = selection.pair_entries if library.in_use() else _pair_entries
        return look_up(gather(site, members), gather(moment, members), by_sites, by_moments)


def usual_candidates(plan: AdaptivePlan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distances and lags (places, candidates) in each place's most common eligible set.

    The last array is False in padding.
    """
    plan = jax.device_get(plan)
    ranked = np.argsort(-plan.counts, kind="stable")
    usual = ranked[distinct_rows(plan.points.coords[plan.order[plan.first[ranked]]])[0]]
    distance, lag = (np.asarray(axis[plan.entries[usual]]) for axis in plan.separations)
    return distance, lag, np.asarray(plan.offsets[usual] > 0)


def _most_correlated(
    correlation: jax.Array, entries: jax.Array, offsets: jax.Array, count: int
) -> jax.Array:
    scores = jnp.where(offsets > 0, gather(correlation, entries), -jnp.inf)
    best = lax.top_k(scores, count)[1]  # Ties go to the earlier candidate.
    return jnp.take_along_axis(offsets, best, axis=1, mode="promise_in_bounds")


def _pair_entries(
    sites: jax.Array, moments: jax.Array, by_sites: jax.Array, by_moments: jax.Array
) -> jax.Array:
    rows, columns = triangle(sites.shape[1])

    def look_up(labels: jax.Array, by_pair: jax.Array) -> jax.Array:
        return gather(by_pair.ravel(), labels[:, rows] * len(by_pair) + labels[:, columns])

    return look_up(sites, by_sites) + look_up(moments, by_moments)


def adaptive_plan(
    coords: ArrayLike, times: ArrayLike | None, *, kernel: Kernel, neighbors: int = 25
) -> AdaptivePlan:
    """Plan conditioning sets that are chosen anew for each value of a kernel's parameters.

    These are the adaptive neighbours of Datta et al. (2016). The Vecchia density then jumps
    wherever a set changes, so sample it without gradients, as with `sampler="metropolis"`. Unless
    the points are stations that report repeatedly, the cost of planning is quadratic in n.

    Parameters
    ----------
    coords : array_like of shape (n, dimension)
        Cartesian coordinates. `stgp.data.lonlat_to_km` makes them from degrees.
    times : array_like of shape (n,)
        The points' times, as numbers.
    kernel : Kernel
        The kernel that the plan will be used with. Only its form matters, so its parameters may be
        None. Each of its terms must be a `stgp.kernels.Gneiting`, or else fall with distance and
        with lag and never be negative.
    neighbors : int, default 25
        The size of a conditioning set.

    Returns
    -------
    AdaptivePlan
        The plan, for `stgp.distributions.Vecchia`.

    Raises
    ------
    ValueError
        If an array has the wrong shape, a value is not finite, the times are not numbers, or
        `neighbors` is not a positive whole number. Also if the kernel is anisotropic, is a mixture
        or has a term that rises, or the eligible sets would need too much memory.
    """
    check_neighbors(neighbors)
    return unplaced(lay_out_adaptive(as_points(coords, times), neighbors, kernel))


def lay_out_adaptive(
    points: Points, neighbors: int, kernel: Kernel, devices: int | None = None
) -> AdaptivePlan:
    by_speed, order = rises_with_lag(kernel), order_points(points)
    ordered, neighbors = points.take(order), max(1, min(neighbors, len(order) - 1))
    offsets, first, pattern = eligible_sets(ordered, neighbors, by_speed=by_speed)
    devices, repeats = devices or devices_for(len(first)), len(first) < len(order)
    padded = np.minimum(np.arange(padded_count(len(first), devices)), len(first) - 1)
    offsets, first = offsets[padded], first[padded]
    candidates = first[:, None] - offsets
    distance = np.sqrt(
        sum((axis[candidates] - axis[first, None]) ** 2 for axis in ordered.coords.T)
    )
    lag = ordered.times[first, None] - ordered.times[candidates]
    pairs, entries = np.unique(distance + 1j * lag, return_inverse=True)
    arrays = (
        points,
        order.astype(np.int32),
        pattern.astype(np.int32),
        first.astype(np.int32),
        np.bincount(pattern, minlength=len(padded)).astype(float),
        offsets,
        entries.reshape(offsets.shape).astype(np.int32),
        (pairs.real, pairs.imag),
        deal_rows(np.arange(len(order))[:, None], pattern, devices),
        _tabulate(points, budget=len(first) * neighbors**2 // 8),
    )
    return AdaptivePlan(*jax.device_put(arrays), neighbors, repeats)  # type: ignore[call-arg]


def _tabulate(points: Points, budget: int) -> _Table | None:
    """Tabulate the separations of a lattice or a small network, if there are few enough."""
    labels, entries, values = [], [], []
    for axis in (points.coords, points.times[:, None]):
        first, label = distinct_rows(axis)
        if len(first) > _MAX_AXIS:
            return None
        apart = cdist(axis[first], axis[first])
        rounded = np.round(apart / (apart.max() or 1.0), 13)
        _, example, entry = np.unique(rounded, return_index=True, return_inverse=True)
        labels.append(label.astype(np.int32))
        entries.append(entry.reshape(apart.shape).astype(np.int32))
        values.append(apart.ravel()[example])
    if len(values[0]) * len(values[1]) > budget:
        return None
    distance, lag = (grid.ravel() for grid in np.meshgrid(*values, indexing="ij"))
    arrays = *labels, entries[0] * len(values[1]), entries[1], ((distance,), lag)
    return _Table(*jax.device_put(arrays))


def _chunked(array: jax.Array) -> jax.Array:
    return chunked(array, chunk_size())
