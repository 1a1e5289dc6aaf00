r"""Vecchia blocks: groups of nearby points that share a conditioning set and a factorisation.

Let C be the covariance of a block's set followed by its own points, ``C = L L'``, and U the columns
of ``inv(L')`` that belong to those points. Columns Y of values give the innovations ``W = U'Y``.
With ``A = inv(C) Y``, cotangents g on the log normaliser and G on ``W'W`` pull back to

.. math:: \bar C = -\tfrac12 g\, U U' - \operatorname{sym}((2 A - U W)\, G\, (U W)').
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.kernels.mixture import covariates_of
from stgp.solvers.devices import join_over_devices, place, sum_over_devices, unplaced
from stgp.solvers.native import library
from stgp.solvers.points import as_points
from stgp.solvers.vecchia.cholesky import Panel, factorize, solve, solve_transposed
from stgp.solvers.vecchia.chunks import (
    batch_size,
    devices_for,
    gather,
    scatter_add,
    sweep,
    to_chunks,
)
from stgp.solvers.vecchia.covariance import (
    Source,
    covariance,
    covariance_with_pullback,
    empty_totals,
    make_source,
    on_table,
    sum_totals,
)
from stgp.solvers.vecchia.grouping import choose_blocks
from stgp.solvers.vecchia.native import sets
from stgp.solvers.vecchia.plan import (
    EMPTY,
    NOISY,
    Layout,
    Table,
    check_neighbors,
    lay_out_chunks,
    refuse_large_sets,
)
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weighted import Weighted

BLOCK = 16
_WIDTH, _LARGEST_NARROW = 4, 64  # Panels for the value, unless they would take too long to compile.


class Slots(NamedTuple):
    """Each block's set and then its own points, as chunks."""

    layout: Layout
    members: jax.Array


class BlockPlan(eqx.Module):
    """Vecchia blocks: groups of nearby points, each group with one conditioning set.

    Users do not create one directly: `block_plan` returns it. It is a pytree of arrays, so pass it
    to compiled functions as an argument. None of its attributes is public.
    """

    slots: Slots
    rows: jax.Array  # (n,): where the blocks' own points lie among all their slots for them.
    table: Table | None  # On a lattice, for the native core.
    dimension: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)


def block_plan(coords: npt.ArrayLike, *, neighbors: int = 25) -> BlockPlan:
    """Plan a faster Vecchia approximation for many places, without times.

    Nearby points form Vecchia blocks of 16, and each block shares one conditioning set and one
    factorisation. That is about as accurate as `vecchia_plan` with the same `neighbors`. The plan
    takes neither a `stgp.kernels.Mixture` nor the station intercepts of a regression.

    Parameters
    ----------
    coords : array_like of shape (n, dimension)
        Cartesian coordinates. `stgp.data.lonlat_to_km` makes them from degrees.
    neighbors : int, default 25
        The size of conditioning set whose accuracy is to be matched. A block's own set has 1.6
        times as many points, rounded up to a multiple of 8.

    Returns
    -------
    BlockPlan
        The plan, for `stgp.distributions.Vecchia`.

    Raises
    ------
    ValueError
        If `coords` has the wrong shape or is not finite, or `neighbors` is not a positive whole
        number or would need over 32 GB.
    """
    check_neighbors(neighbors)
    coords = (points := as_points(coords)).coords
    refuse_large_sets(len(coords), neighbors)
    members = choose_blocks(coords, BLOCK, min(8 * math.ceil(neighbors / 5), len(coords)))
    devices, rows = devices_for(len(members)), np.flatnonzero(members[:, -BLOCK:] >= 0)
    kinds, members = np.where(members < 0, EMPTY, NOISY), np.maximum(members, 0).astype(np.int32)
    # That many stay in cache. A power of two would make their rows collide there.
    size = library.LANES if library.in_use() else batch_size() * 3 // 8
    count = len(members) + -len(members) % (devices * size)
    members, kinds = to_chunks(members, count, size), to_chunks(kinds, count, size, EMPTY)
    layout, table = lay_out_chunks(points, members, kinds.astype(np.int8), devices)
    slots, own = Slots(layout, place(members, devices)), jax.device_put(rows.astype(np.int32))
    return unplaced(BlockPlan(slots, own, table, coords.shape[1], devices))


@jax.jit
def block_gram(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: BlockPlan, columns: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the log density at zero, and the Gram matrix of the whitened columns (n, k)."""

    def of_share(shared: tuple[Source, jax.Array], slots: Slots) -> tuple[jax.Array, jax.Array]:
        if library.in_use():
            return sets.gram(*shared, _for_core(slots))
        return _gram(*shared, _for_jax(slots))

    source, slots = _bind(kernel, nugget, plan)
    return sum_over_devices(of_share, plan.devices, (source, columns), slots)


@jax.jit
def block_density(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: BlockPlan, values: jax.Array
) -> jax.Array:
    """Return the log density of values (n,). The native core finds its gradient in one pass."""
    if not library.in_use():
        normalizer, gram = block_gram(kernel, nugget, plan, values[:, None])
        return normalizer - gram[0, 0] / 2

    def of_share(shared: tuple[Source, jax.Array], slots: Slots) -> jax.Array:
        return sets.log_density(*shared, _for_core(slots))

    source, slots = _bind(kernel, nugget, plan)
    return sum_over_devices(of_share, plan.devices, (source, values[:, None]), slots)


@jax.jit
def block_whitener(kernel: Kernel | Weighted, nugget: ArrayLike, plan: BlockPlan) -> Triangular:
    """Return the matrix that turns values into innovations, with a row for each point."""

    def rows(source: Source, slots: Slots) -> tuple[jax.Array, jax.Array]:
        def step(_: None, layout: Layout) -> tuple[None, jax.Array]:
            return None, solve_transposed(
                factorize(*covariance(source, layout)), _own_units(layout)
            )

        weights, size = (
            sweep(step, slots.layout, None)[1].transpose(0, 3, 2, 1),
            slots.members.shape[1],
        )
        own = np.eye(size, dtype=bool)[-BLOCK:]  # Each row's own entry moves to its end.
        weights = jnp.where(own, 0, weights).at[..., -1].set((weights * own).sum(axis=-1))
        members = slots.members.swapaxes(1, 2)
        points = jnp.broadcast_to(members[..., None, :], weights.shape)
        points = points.at[..., -1].set(members[..., -BLOCK:])
        return points.reshape(-1, size), weights.reshape(-1, size)

    source, slots = _bind(kernel, nugget, plan)
    points, weights = join_over_devices(rows, plan.devices, source, _for_jax(slots))
    return Triangular(points[plan.rows], plan.rows, weights)


def _bind(kernel: Kernel | Weighted, nugget: ArrayLike, plan: BlockPlan) -> tuple[Source, Slots]:
    if any(map(covariates_of, kernel.kernels if isinstance(kernel, Weighted) else [kernel])):
        raise ValueError(
            "A plan from block_plan takes no covariates. Use stgp.solvers.vecchia_plan."
        )
    layout, members = plan.slots
    source = make_source(kernel, nugget, plan.dimension)
    source = source._replace(kernel=on_table(source, plan.table))
    return source, Slots(layout._replace(members=members if source.by_point else None), members)


def _for_core(slots: Slots) -> sets.Blocks:
    return sets.Blocks(*slots, jnp.ones(slots.members.shape[::2]), jnp.array(BLOCK, "int32"))


def _for_jax(slots: Slots) -> Slots:
    return slots._replace(layout=slots.layout._replace(slabs=None))


def _own_units(layout: Layout) -> jax.Array:
    size, batch = layout.kinds.shape
    return jnp.broadcast_to(np.eye(size)[:, -BLOCK:, None], (size, BLOCK, batch))


def _values(columns: jax.Array, members: jax.Array) -> jax.Array:
    """Gather (chunks, slots, k, batch) before a sweep, whose arithmetic then vectorises."""
    return jnp.moveaxis(gather(columns, members), 3, 2)


def _inverse_deviations(panels: list[Panel]) -> jax.Array:
    return jnp.concatenate([jnp.diagonal(panel.inverse).T for panel in panels])[-BLOCK:]


@sequential_vmap
def _forward_pass(source: Source, columns: jax.Array, slots: Slots) -> tuple[jax.Array, jax.Array]:
    width = _WIDTH if slots.members.shape[1] <= _LARGEST_NARROW else None

    def step(_: None, chunk: tuple[Layout, jax.Array]) -> tuple[None, tuple[jax.Array, jax.Array]]:
        panels = factorize(*covariance(source, chunk[0]), width=width)
        return None, (_inverse_deviations(panels), solve(panels, chunk[1])[-BLOCK:])

    inverse, white = sweep(step, (slots.layout, _values(columns, slots.members)), None)[1]
    terms = (slots.layout.kinds[:, -BLOCK:] != EMPTY) * (jnp.log(inverse) - math.log(math.tau) / 2)
    return terms.sum(), jnp.einsum("cskb,cslb->kl", white, white)


@sequential_vmap
def _backward_pass(
    source: Source, columns: jax.Array, slots: Slots, g: jax.Array, by_gram: jax.Array
) -> tuple[Source, jax.Array]:
    count = columns.shape[1]

    def step(totals: Source, chunk: tuple[Layout, jax.Array]) -> tuple[Source, jax.Array]:
        packed, noise, add = covariance_with_pullback(source, chunk[0])
        panels = factorize(packed, noise)
        white = solve(panels, chunk[1])
        own = white.at[:-BLOCK].set(0)
        rest = jnp.einsum("skb,kl->slb", 2 * white - own, by_gram)
        solved = solve_transposed(
            panels, jnp.concatenate([_own_units(chunk[0]), own, rest], axis=1)
        )
        left, (u, uw, rest) = solved[:, :-count], jnp.split(solved, [BLOCK, BLOCK + count], axis=1)
        return add(totals, left, -jnp.concatenate([g / 2 * u, rest], axis=1)), uw

    chunks = slots.layout, _values(columns, slots.members)
    totals, uw = sweep(step, chunks, empty_totals(source, slots.layout))
    by_columns = scatter_add(jnp.zeros_like(columns), slots.members, jnp.moveaxis(uw, 2, 3))
    return sum_totals(totals, source), 2 * by_columns @ by_gram


@jax.custom_vjp
def _gram(source: Source, columns: jax.Array, slots: Slots) -> tuple[jax.Array, jax.Array]:
    return _forward_pass(source, columns, slots)


_gram.defvjp(
    lambda *arguments: (_forward_pass(*arguments), arguments),
    lambda saved, g: (*_backward_pass(*saved, g[0], (g[1] + g[1].T) / 2), None),
)
