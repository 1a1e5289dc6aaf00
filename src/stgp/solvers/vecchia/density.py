"""The Vecchia log density. `stgp.solvers.vecchia.weights` derives its gradient."""

import math

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.solvers.devices import sum_over_devices
from stgp.solvers.native import library
from stgp.solvers.vecchia.cholesky import Panel, carried, factorize, last_unit, solve_transposed
from stgp.solvers.vecchia.chunks import gather, sweep
from stgp.solvers.vecchia.covariance import (
    Source,
    bind,
    covariance,
    covariance_with_pullback,
    empty_totals,
    sum_totals,
)
from stgp.solvers.vecchia.native import sets
from stgp.solvers.vecchia.plan import Layout, Share, VecchiaPlan
from stgp.solvers.vecchia.weighted import Weighted
from stgp.solvers.vecchia.weights import log_normalizer, share_weights, whiten

_Chunk = tuple[Layout, jax.Array, jax.Array]  # With the sets' values, and their patterns' counts.


@jax.jit
def log_density(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: VecchiaPlan, values: jax.Array
) -> jax.Array:
    """Return the zero-mean Vecchia log density of values (n,)."""
    source, plan = bind(kernel, nugget, plan)

    def one_share(shared: tuple[Source, jax.Array], share: Share) -> jax.Array:
        source, values = shared
        if plan.repeats:
            weights = share_weights(source, share.layout)
            innovations = whiten(share, weights, values[:, None])
            return log_normalizer(share, weights) - (innovations**2).sum() / 2
        # Every row has a factorisation of its own, so one pass can give value and gradient.
        if library.in_use():
            return sets.log_density(source, values[:, None], sets.single_points(share))
        layout = share.layout._replace(slabs=None)
        return _log_density(source, layout, gather(values, share.members), share.counts)

    return sum_over_devices(one_share, plan.devices, (source, values), plan.share)


def _log_conditionals(panels: list[Panel]) -> jax.Array:
    innovation, last_weight = panels[-1].columns[-1, -1], panels[-1].inverse[-1, -1]
    return jnp.log(last_weight) - (innovation**2 + math.log(2 * math.pi)) / 2


@sequential_vmap
def _value_pass(source: Source, layout: Layout, values: jax.Array, counts: jax.Array) -> jax.Array:
    def step(_: None, chunk: _Chunk) -> tuple[None, jax.Array]:
        layout, y, counts = chunk
        return None, counts * _log_conditionals(factorize(*covariance(source, layout), y))

    return sweep(step, (layout, values, counts), None)[1].sum()


@sequential_vmap
def _gradient_pass(
    source: Source, layout: Layout, values: jax.Array, counts: jax.Array
) -> tuple[jax.Array, tuple[Source, jax.Array]]:
    def step(totals: Source, chunk: _Chunk) -> tuple[Source, tuple[jax.Array, jax.Array]]:
        layout, y, counts = chunk
        packed, noise, add = covariance_with_pullback(source, layout)
        panels = factorize(packed, noise, y)
        # The cotangent on u is g = e / u[-1] - (u'y) y, so inv(L) g follows from z = inv(L) y.
        z, last = carried(panels), last_unit(y)
        rhs = counts * jnp.where(last > 0, (z[-1] ** 2 - 1) / 2, z[-1] * z)
        solution = solve_transposed(panels, jnp.stack([last, rhs], axis=1))
        u, v = solution[:, 0], solution[:, 1]
        return add(totals, u, v), (counts * _log_conditionals(panels), -counts * z[-1] * u)

    chunks = layout, values, counts
    totals, outputs = sweep(step, chunks, empty_totals(source, layout))
    terms, by_value = outputs
    return terms.sum(), (sum_totals(totals, source), by_value)


@jax.custom_vjp
def _log_density(source: Source, layout: Layout, values: jax.Array, counts: jax.Array) -> jax.Array:
    return _value_pass(source, layout, values, counts)


_log_density.defvjp(
    lambda *arguments: _gradient_pass(*arguments),
    lambda saved, g: (jax.tree.map(lambda part: g * part, saved[0]), None, g * saved[1], None),
)
