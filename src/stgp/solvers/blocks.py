r"""The block form of the Vecchia approximation, in which nearby points share a factorisation.

Let C be the covariance of a block's set followed by its own points, ``C = L L'``, and U the columns
of ``inv(L')`` that belong to those points. Columns Y of values give the innovations ``W = U'Y``.
With ``A = inv(C) Y``, cotangents g on the log normaliser and G on ``W'W`` pull back to

.. math:: \bar C = -\tfrac12 g\, U U' - \operatorname{sym}((2 A - U W)\, G\, (U W)').
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets
from stgp.kernels.mixture import covariates_of
from stgp.solvers.chunks import apart, chunk_size, gather, scatter_add, sweep
from stgp.solvers.covariance import EMPTY_VARIANCE, check_dimension
from stgp.solvers.devices import device_count, join_over_devices, place, sum_over_devices
from stgp.solvers.grouping import choose_blocks
from stgp.solvers.plan import check_neighbors, refuse_large_sets
from stgp.solvers.points import as_points
from stgp.solvers.triangular import Triangular

BLOCK = 16


class Slots(NamedTuple):
    """Each block's set and then its own points, as (chunks, blocks, slots)."""

    members: jax.Array
    filled: jax.Array
    axes: tuple[jax.Array, ...]


class BlockPlan(eqx.Module):
    """Blocks of points and their conditioning sets. Build one with `block_plan`.

    It is a pytree of arrays, whose fields are not public.
    """

    slots: Slots
    rows: jax.Array  # (n,): where the blocks' own points lie among all their slots for them.
    devices: int = eqx.field(static=True)


def block_plan(coords: Any, *, neighbors: int = 25) -> BlockPlan:
    """Plan a faster Vecchia approximation for many places, at Cartesian coordinates (n, dimension).

    Blocks of 16 points share a set of ``1.6 * neighbors``, which is about as accurate as
    `vecchia_plan` with `neighbors`. There is no time, and the kernel cannot be a mixture.
    """
    check_neighbors(neighbors)
    coords = as_points(coords).coords
    refuse_large_sets(len(coords), neighbors)
    members = choose_blocks(coords, BLOCK, min(8 * math.ceil(neighbors / 5), len(coords)))
    devices, chunk = device_count(len(members)), chunk_size() // 8
    members = np.pad(members, [(0, -len(members) % (devices * chunk)), (0, 0)], constant_values=-1)
    rows = np.flatnonzero(members[:, -BLOCK:] >= 0).astype(np.int32)
    filled = members.reshape(-1, chunk, members.shape[1]) >= 0
    members = np.maximum(members, 0).astype(np.int32).reshape(filled.shape)
    slots = Slots(members, filled, tuple(axis[members] for axis in coords.T))  # type: ignore[arg-type]
    return BlockPlan(jax.tree.map(lambda a: place(a, devices), slots), jnp.asarray(rows), devices)


@jax.jit
def whitened_gram(
    kernel: Kernel, nugget: Any, plan: BlockPlan, columns: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the log density at zero, and the Gram matrix of the whitened columns (n, k)."""
    shared = _source(kernel, nugget, plan), columns
    return sum_over_devices(lambda own, slots: _gram(*own, slots), plan.devices, shared, plan.slots)


@jax.jit
def block_whitener(kernel: Kernel, nugget: Any, plan: BlockPlan) -> Triangular:
    """Return the matrix that turns values into innovations, with a row for each point."""

    def rows(source: Any, slots: Slots) -> tuple[jax.Array, jax.Array]:
        def step(_: None, chunk: Slots) -> tuple[None, jax.Array]:
            factor = _factor(source, chunk)
            return None, _solve(factor, _own_columns(factor), transpose=True).mT

        weights, size = sweep(step, slots)[1], slots.members.shape[-1]
        own = np.eye(size, dtype=bool)[-BLOCK:]  # Each row's own entry moves to its end.
        weights = jnp.where(own, 0, weights).at[..., -1].set((weights * own).sum(axis=-1))
        sets = jnp.broadcast_to(slots.members[..., None, :], weights.shape)
        sets = sets.at[..., -1].set(slots.members[..., -BLOCK:])
        return sets.reshape(-1, size), weights.reshape(-1, size)

    sets, weights = join_over_devices(rows, plan.devices, _source(kernel, nugget, plan), plan.slots)
    return Triangular(sets[plan.rows], plan.rows, weights)


def _source(kernel: Kernel, nugget: Any, plan: BlockPlan) -> Any:
    check_dimension(kernel, len(plan.slots.axes))
    if covariates_of(kernel):
        raise ValueError("A block plan takes no covariates. Use stgp.solvers.vecchia_plan.")
    return jax.tree.map(lambda value: jnp.asarray(value, float), (kernel, nugget))


def _covariance(source: Any, chunk: Slots, start: int = 0, stop: int | None = None) -> jax.Array:
    """Return some rows of the covariance matrices, from their diagonal on."""
    (kernel, nugget), rows = source, slice(start, stop)
    offsets = [axis[:, rows, None] - axis[:, None, start:] for axis in chunk.axes]
    noise = jnp.where(chunk.filled[:, rows, None], nugget, EMPTY_VARIANCE)
    return at_offsets(kernel, offsets, 0.0) + np.eye(noise.shape[1], offsets[0].shape[2]) * noise


def _factor(source: Any, chunk: Slots, values: jax.Array | None = None) -> jax.Array:
    """Return L. Any `values` (blocks, slots, k) border it, and come out solved in k more rows.

    LAPACK reads one triangle, so a quarter of each matrix is never evaluated.
    """
    count, size = chunk.members.shape
    half = size // 8 * 4

    def halves(*axes: jax.Array) -> list[jax.Array]:
        own = chunk._replace(axes=axes)
        return [_covariance(source, own, *rows) for rows in ((0, half), (half, size))]

    whole = size if values is None else size + values.shape[2]
    matrices = jnp.broadcast_to(EMPTY_VARIANCE * jnp.eye(whole), (count, whole, whole))
    if values is not None:
        matrices = lax.dynamic_update_slice(matrices, values, (0, 0, size))
    for start, part in zip((0, half), apart(halves, *chunk.axes), strict=True):
        matrices = lax.dynamic_update_slice(matrices, part, (0, start, start))
    return lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def _solve(factor: jax.Array, rhs: jax.Array, *, transpose: bool = False) -> jax.Array:
    return lax.linalg.triangular_solve(
        factor, rhs, left_side=True, lower=True, transpose_a=transpose
    )


def _own_columns(factor: jax.Array) -> jax.Array:
    return jnp.broadcast_to(np.eye(factor.shape[1])[:, -BLOCK:], (*factor.shape[:2], BLOCK))


@sequential_vmap
def _forward_pass(source: Any, columns: jax.Array, slots: Slots) -> tuple[jax.Array, jax.Array]:
    def step(_: None, chunk: Slots) -> tuple[None, Any]:
        factor, size = (
            _factor(source, chunk, gather(columns, chunk.members)),
            chunk.members.shape[1],
        )
        own = np.arange(size - BLOCK, size)
        return None, (factor[:, own, own], factor[:, size:, size - BLOCK : size].mT)

    (deviations, white), filled = sweep(step, slots)[1], slots.filled[..., -BLOCK:]
    white = white.reshape(-1, columns.shape[1])
    terms = jnp.where(filled, jnp.log(deviations) + math.log(math.tau) / 2, 0)
    return -terms.sum(), white.T @ white


@sequential_vmap
def _backward_pass(source: Any, columns: jax.Array, slots: Slots, g: Any, by_gram: Any) -> Any:
    def step(totals: Any, chunk: Slots) -> tuple[Any, None]:
        factor = _factor(source, chunk)
        white = _solve(factor, gather(columns, chunk.members))
        own = white.at[:, :-BLOCK].set(0)
        sides = jnp.concatenate([_own_columns(factor), own, (2 * white - own) @ by_gram], axis=2)
        solved = _solve(factor, sides, transpose=True)
        u, uw, rest = jnp.split(solved, [BLOCK, BLOCK + columns.shape[1]], axis=2)
        cotangent = -jnp.concatenate([g / 2 * u, rest], 2) @ jnp.concatenate([u, uw], 2).mT
        (by_source,) = jax.vjp(lambda own: _covariance(own, chunk), source)[1](cotangent)
        by_columns = scatter_add(totals[1], chunk.members, 2 * uw @ by_gram)
        return (jax.tree.map(jnp.add, totals[0], by_source), by_columns), None

    return sweep(step, slots, jax.tree.map(jnp.zeros_like, (source, columns)))[0]


@jax.custom_vjp
def _gram(source: Any, columns: jax.Array, slots: Slots) -> tuple[jax.Array, jax.Array]:
    return _forward_pass(source, columns, slots)


_gram.defvjp(
    lambda *arguments: (_forward_pass(*arguments), arguments),
    lambda saved, g: (*_backward_pass(*saved, g[0], (g[1] + g[1].T) / 2), None),
)
