"""Nuggets and weights that differ from row to row, on a plan whose rows may share patterns.

A pattern's matrix is built from the values of one set of rows. So either the plan was told which
rows have equal values, by their labels, or else every row gets a pattern of its own.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from stgp.solvers.vecchia.chunks import chunked, gather, padded_count, unchunked
from stgp.solvers.vecchia.plan import Share, VecchiaPlan

_ROUNDING = 1e-12


def by_label(values: jax.Array, plan: VecchiaPlan) -> jax.Array:
    """Give each row the values (n, ...) of the first with its label, or all NaN if any differ."""
    if plan.leaders is None or not values.ndim:
        return values
    shared = gather(values, plan.leaders)
    return shared * jnp.where(jnp.allclose(values, shared, _ROUNDING, 0.0), 1.0, jnp.nan)


def refuse_unequal(name: str, values: jax.typing.ArrayLike, plan: VecchiaPlan) -> None:
    """Explain the NaN that `by_label` would give, if the values are known before any tracing."""
    traced = any(isinstance(array, jax.core.Tracer) for array in (values, plan.leaders))
    if plan.leaders is None or traced or not np.ndim(values):
        return
    known = np.asarray(values).reshape(len(plan.leaders), -1)
    equal = np.isclose(known, known[np.asarray(plan.leaders)], _ROUNDING, 0.0).all(axis=1)
    if not equal.all():
        raise ValueError(
            f"{name} must be the same in all rows with one label, but differs in rows "
            f"{np.flatnonzero(~equal)[:8].tolist()}. Give the plan finer labels, or none."
        )


def with_members(plan: VecchiaPlan) -> VecchiaPlan:
    """Return a plan on which each slot can look up the values of its own row."""
    if plan.repeats and plan.leaders is None:
        plan = _unshared(plan)
    layout = plan.share.layout._replace(members=plan.share.members)
    return dataclasses.replace(plan, share=plan.share._replace(layout=layout))


def _unshared(plan: VecchiaPlan) -> VecchiaPlan:
    """Copy each pattern for all its rows. This works under ``jit``."""
    count, size, devices = len(plan.sets), plan.share.counts.shape[1], plan.devices
    slot = jnp.arange(padded_count(count, devices), dtype="int32")
    row, real = jnp.minimum(slot, count - 1), slot < count
    pattern, sets = gather(plan.pattern, row), gather(plan.sets, row)

    def copied(chunks: jax.Array) -> jax.Array:
        return chunked(gather(unchunked(chunks), pattern), size)

    # A device's rows are padded to the length of the longest share.
    each = len(slot) // devices
    position = jnp.where(real, slot % each, -1).reshape(devices, each)[:, :count]
    share = Share(
        jax.tree.map(copied, plan.share.layout._replace(slabs=None)),
        real.astype(float).reshape(-1, size),
        chunked(sets, size),
        position,
        sets.reshape(devices, each, -1)[:, :count].swapaxes(1, 2),
    )
    return dataclasses.replace(plan, pattern=slot[:count], share=share, repeats=False)
