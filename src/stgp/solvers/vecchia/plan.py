"""Everything about a Vecchia approximation that does not depend on the parameters."""

import functools
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stgp.kernels import Kernel
from stgp.solvers.devices import place, unplaced
from stgp.solvers.native import library
from stgp.solvers.points import Points, as_covariates, as_points, distinct_sites
from stgp.solvers.vecchia.chunks import batch_size, chunk_size, devices_for, padded_count, to_chunks
from stgp.solvers.vecchia.layered import layered_neighbors
from stgp.solvers.vecchia.native.tables import Slabs, tabulate_slabs, tabulate_whole
from stgp.solvers.vecchia.neighbors import earlier_neighbors
from stgp.solvers.vecchia.ordering import order_points
from stgp.solvers.vecchia.patterns import PairTable, distinct_patterns, tabulate_pairs
from stgp.solvers.vecchia.simple import simple_neighbors

# What a slot of a conditioning set holds, which decides what is added to its variance.
NOISY, EXACT, EMPTY = 0, 1, 2

_MAX_BYTES = 32e9


Positions = tuple[tuple[jax.Array, ...], jax.Array | None]
"""Each slot's coordinates, by axis, and its time if times differ."""


class Layout(NamedTuple):
    """What the covariance matrices of conditioning sets are built from."""

    geometry: jax.Array | Positions  # The packed triangle's `entries`, if the plan has a table.
    kinds: jax.Array  # For each slot: NOISY, EXACT or EMPTY.
    members: jax.Array | None = None  # Each slot's point, if weights or nuggets vary.
    slabs: Slabs | None = None  # For the native core, if there is no one table.

    @property
    def entries(self) -> jax.Array:
        """Each matrix element's index into the plan's table."""
        assert not isinstance(self.geometry, tuple)
        return self.geometry


Table = tuple[tuple[jax.Array, ...], jax.Array]
"""The distinct offsets, by axis, and lags."""


class Share(NamedTuple):
    """The arrays that are split among the devices, along their leading axes."""

    # One item per pattern, as chunks. Rows with one pattern have one covariance matrix.
    layout: Layout
    counts: jax.Array  # How many rows have the pattern; 0 in padding.
    members: jax.Array  # (m + 1,): the set of one row that has it.
    # The rows whose patterns a device holds, padded to one length.
    pattern: jax.Array  # (devices, rows): counted from the device's first; -1 in padding.
    sets: jax.Array  # (devices, m + 1, rows)


class VecchiaPlan(eqx.Module):
    """An order of some points, and each point's conditioning set.

    Users do not create one directly: `vecchia_plan` and `AdaptivePlan.select` return it. It is a
    pytree of arrays, so pass it to compiled functions as an argument. Only the attributes below are
    public.

    Attributes
    ----------
    order : numpy.ndarray of shape (n,)
        The rows, in the order in which they are conditioned.
    neighbors : numpy.ndarray of shape (n, m)
        The rows on which each row is conditioned. A set with fewer than m is padded with -1.
    """

    # (rows, m + 1), in Vecchia order: each row's neighbours, then the row itself. An empty slot
    # repeats the row, and is given so much noise that its weight vanishes.
    sets: jax.Array
    pattern: jax.Array  # (rows,)
    share: Share
    table: Table | None  # If the distinct separations are few.
    dimension: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)
    repeats: bool = eqx.field(static=True)  # Whether any two rows have one pattern.
    covariates: jax.Array | None = None  # (points, q)
    # (points,): the first point with each point's label, if rows share patterns.
    leaders: jax.Array | None = None

    @property
    def order(self) -> np.ndarray:
        """The rows, (n,), in the order in which they are conditioned."""
        return np.asarray(self.sets)[:, -1]

    @property
    def neighbors(self) -> np.ndarray:
        """The rows, (n, m), on which each row is conditioned; -1 pads the short sets."""
        sets = np.asarray(self.sets)[np.argsort(self.order)]
        return np.where(sets[:, :-1] == sets[:, -1:], -1, sets[:, :-1])


def vecchia_plan(
    coords: ArrayLike,
    times: ArrayLike | None = None,
    *,
    neighbors: int = 25,
    guide: Kernel | None = None,
    covariates: ArrayLike | None = None,
    labels: ArrayLike | None = None,
) -> VecchiaPlan:
    r"""Order points and choose their conditioning sets, for a Vecchia approximation.

    Points are ordered by time. Simultaneous points follow the max-min order of their places, in
    which each place is the farthest from those before it. The cost is about :math:`n \log n`.

    Parameters
    ----------
    coords : array_like of shape (n, dimension)
        Cartesian coordinates. `stgp.data.lonlat_to_km` makes them from degrees.
    times : array_like of shape (n,), default None
        The points' times, as numbers. By default the points are purely spatial.
    neighbors : int, default 25
        The size of a conditioning set. With n - 1 or more, the approximation is exact.
    guide : Kernel, default None
        A kernel with values for all its parameters. Each point then gets the earlier points that
        are most correlated with it, out of three times as many near candidates. By default it gets
        the nearest, with a time step counted as twice the usual distance between neighbouring
        places.
    covariates : array_like of shape (n, q), default None
        The values of the covariates that a `stgp.kernels.Mixture` names, in that order. They are
        not standardised.
    labels : array_like of shape (n,), default None
        A promise that rows with one label, such as a station's, will have the same nugget and the
        same weights. See the notes.

    Returns
    -------
    VecchiaPlan
        The plan, for `stgp.distributions.Vecchia`.

    Raises
    ------
    ValueError
        If an array has the wrong shape, a value is not finite, or the times are not numbers. Also
        if `neighbors` is not a positive whole number or would need over 32 GB, or `guide` has a
        parameter without a value.

    Notes
    -----
    On a network, many rows have the same neighbours at the same lags, and share one factorisation.
    A nugget or weights that vary by row end that sharing, unless the plan has `labels`. If every
    row's values differ, `labels=np.arange(n)` saves rearranging the plan in each evaluation.

    Examples
    --------
    >>> from stgp.solvers import vecchia_plan
    >>> plan = vecchia_plan([[0.0, 0.0], [4.0, 0.0], [5.0, 0.0]], neighbors=1)
    >>> plan.order.tolist()
    [1, 0, 2]
    >>> plan.neighbors.tolist()
    [[1], [-1], [1]]
    """
    check_neighbors(neighbors)
    points = as_points(coords, times)
    covariates = as_covariates(covariates, len(points.times))
    leaders = None if labels is None else _leaders(labels, len(points.times))
    sets = choose_sets(points, neighbors, guide)
    return unplaced(lay_out(points, *sets, covariates=covariates, leaders=leaders))


def _leaders(labels: ArrayLike, size: int) -> np.ndarray:
    """Return the first row with each row's label."""
    if (labels := np.asarray(labels)).shape != (size,):
        raise ValueError(f"labels must have shape ({size},), not {labels.shape}.")
    first: dict[object, int] = {}
    return np.array([first.setdefault(x, row) for row, x in enumerate(labels.tolist())], np.int32)


def choose_sets(
    points: Points,
    neighbors: int,
    guide: Kernel | None = None,
    *,
    simple: bool = False,
    layered: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of the points, and the neighbours of each in that order."""
    refuse_large_sets(len(points.times), neighbors)
    order = order_points(points)
    if simple:
        found = simple_neighbors(points.take(order), neighbors)
    elif layered:
        found = layered_neighbors(points.take(order), min(neighbors, len(order) - 1))
    else:
        found = earlier_neighbors(points.take(order), min(neighbors, len(order) - 1), guide)
    return order, np.where(found < 0, -1, order[found])


def check_neighbors(neighbors: object) -> None:
    if not isinstance(neighbors, numbers.Integral) or isinstance(neighbors, bool) or neighbors < 1:
        raise ValueError(f"neighbors must be a whole number of at least 1, not {neighbors!r}.")


def refuse_large_sets(count: int, neighbors: int) -> None:
    size = min(neighbors + 1, count)
    if (needed := 50 * count * size + 24 * batch_size() * size**2) > _MAX_BYTES:
        raise ValueError(
            f"{count:,} points with {size - 1:,} neighbours each would need about "
            f"{needed / 1e9:,.0f} GB. Use fewer neighbors, such as 25, or stgp.MarkovCube."
        )


def lay_out(
    points: Points,
    rows: np.ndarray,
    neighbors: np.ndarray,
    noisy: int | None = None,
    *,
    devices: int | None = None,
    shared: bool = True,
    covariates: np.ndarray | None = None,
    leaders: np.ndarray | None = None,
) -> VecchiaPlan:
    """Build the plan in which ``rows[i]`` is conditioned on ``neighbors[i]``.

    The first `noisy` points (by default, all) carry the nugget; the others are exact values.
    Rows with equal covariance matrices share a pattern, if `shared` and without `covariates`.
    Points with different `leaders` count as different, even at one place.
    """
    sets = np.column_stack([neighbors, rows]).astype(np.int32)
    kinds = np.where(sets < (len(points.times) if noisy is None else noisy), NOISY, EXACT)
    kinds = np.where(sets < 0, EMPTY, kinds).astype(np.int8)
    sets = np.where(sets < 0, sets[:, -1:], sets)
    sites, site = distinct_sites(points.coords)
    first = pattern = np.arange(len(rows))
    if shared and covariates is None:
        alike = site if leaders is None else site * len(site) + leaders
        first, pattern = distinct_patterns(alike[sets], points.times[sets], kinds)
    devices = devices or devices_for(len(first))
    repeats = len(first) < len(rows)
    if repeats and devices > 1:  # Shuffled, common patterns fall evenly on the devices.
        shuffle = np.random.default_rng(0).permutation(len(first))
        first, pattern = first[shuffle], np.argsort(shuffle)[pattern]
    elif library.in_use() and not np.ptp(points.times):  # Nearby sets share most of their pairs.
        shuffle = KDTree(points.coords[rows[first]]).indices
        first, pattern = first[shuffle], np.argsort(shuffle)[pattern]
    chunks = functools.partial(
        to_chunks, count=padded_count(len(first), devices), size=chunk_size()
    )
    members, pairs = sets[first], None
    if not library.in_use() and (
        pairs := tabulate_pairs(sites, site[members], points.times[members])
    ):
        pairs = pairs._replace(entries=chunks(pairs.entries))
    members = chunks(members)
    layout, table = lay_out_chunks(points, members, chunks(kinds[first]), devices, pairs)
    counts = chunks(np.bincount(pattern).astype(float), fill=0)
    placed = place(counts, devices), place(members, devices), *deal_rows(sets, pattern, devices)
    by_point = jax.device_put((covariates, leaders if repeats else None))
    return VecchiaPlan(
        sets=jax.device_put(sets),
        pattern=jax.device_put(pattern.astype(np.int32)),
        share=Share(layout, *placed),
        table=table,
        dimension=points.coords.shape[1],
        devices=devices,
        repeats=repeats,
        covariates=by_point[0],
        leaders=by_point[1],
    )


def lay_out_chunks(
    points: Points,
    members: np.ndarray,
    kinds: np.ndarray,
    devices: int,
    pairs: PairTable | None = None,
) -> tuple[Layout, Table | None]:
    """Say how the matrices of some chunks are built. The native core finds its own `pairs`."""
    put = functools.partial(place, devices=devices)
    if (pairs := tabulate_whole(points, members) if library.in_use() else pairs) is not None:
        table = jax.device_put((tuple(pairs.offsets), pairs.lag))
        return Layout(put(pairs.entries), put(kinds)), table
    axes = tuple(put(axis[members]) for axis in points.coords.T)
    times = put(points.times[members]) if np.ptp(points.times) else None
    slabs = tabulate_slabs(points, members) if library.in_use() and devices == 1 else None
    return Layout((axes, times), put(kinds), slabs=slabs), None


def deal_rows(sets: np.ndarray, pattern: np.ndarray, devices: int) -> tuple[jax.Array, jax.Array]:
    """Give each row to the device that holds its pattern."""
    owner, position = np.divmod(pattern, padded_count(pattern.max() + 1, devices) // devices)
    sizes = np.bincount(owner, minlength=devices)
    positions = np.full((devices, sizes.max()), -1, np.int32)
    members = np.zeros((devices, sets.shape[1], sizes.max()), np.int32)
    for device, size in enumerate(sizes):
        positions[device, :size] = position[owner == device]
        members[device, :, :size] = sets[owner == device].T
    return place(positions, devices), place(members, devices)
