r"""The Vecchia approximation as a sparse whitening transform.

Let C be the covariance of a conditioning set with its point last, ``C = L L'``, and e the last
unit vector. The weights ``u = inv(L') e`` turn the set's values y into the standardised
innovation ``u'y``, and the last weight is one over the conditional standard deviation.
Differentiating ``u = inv(C) e / sqrt(e' inv(C) e)`` shows that a cotangent g on u pulls back to

.. math:: \bar C = \operatorname{sym}(u v'), \qquad v = \tfrac12 (g'u)\, u - C^{-1} g,

which has rank two. So a gradient costs triangular solves, not a differentiated factorisation.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.solvers.devices import join_over_devices
from stgp.solvers.native import library
from stgp.solvers.vecchia.cholesky import WIDE, carried, factorize, last_unit, solve_transposed
from stgp.solvers.vecchia.chunks import gather, sweep, unchunked
from stgp.solvers.vecchia.covariance import (
    Source,
    bind,
    covariance,
    covariance_with_pullback,
    empty_totals,
    sum_totals,
)
from stgp.solvers.vecchia.native import products, sets
from stgp.solvers.vecchia.plan import Layout, Share, VecchiaPlan
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weighted import Weighted

_FEW_PATTERNS = 8192  # On one device.


@jax.jit
def whitener(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: VecchiaPlan, jitter: ArrayLike = 0.0
) -> Triangular:
    """Return the matrix that turns values into innovations."""
    source, plan = bind(kernel, nugget, plan, jitter)
    weights = join_over_devices(share_weights, plan.devices, source, plan.share.layout)
    return Triangular(plan.sets, plan.pattern, weights)


def share_weights(source: Source, layout: Layout) -> jax.Array:
    """Return the weights of one device's patterns, (patterns and padding, m + 1)."""
    if library.in_use():
        return sets.weights(source, layout)
    return unchunked(_chunk_weights(source, layout._replace(slabs=None)))


def whiten(share: Share, weights: jax.Array, values: jax.Array) -> jax.Array:
    """Turn columns of values (n, k) into the innovations of one device's rows, (rows, k)."""
    if library.in_use():
        return products.whiten(share, weights, values)
    pattern = jnp.maximum(share.pattern[0], 0)

    def add_slot(total: jax.Array, slot: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        weight, members = slot
        return total + gather(weight, pattern)[:, None] * gather(values, members), None

    zeros = jnp.zeros((len(pattern), values.shape[1]))
    total, _ = lax.scan(add_slot, zeros, (weights.T, share.sets[0]))
    return jnp.where(share.pattern[0, :, None] < 0, 0.0, total)


def log_normalizer(share: Share, weights: jax.Array) -> jax.Array:
    """Return one device's part of the log density at the mean."""
    counts, constant = share.counts.ravel(), math.log(2 * math.pi) / 2
    if library.in_use():
        return products.log_determinant(weights, counts) - constant * counts.sum()
    return (counts * (jnp.log(weights[:, -1]) - constant)).sum()


def _gradient_width(layout: Layout) -> int | None:
    """With few patterns, compiling a gradient takes longer than finding the mode with it."""
    return WIDE if len(layout.kinds) * layout.kinds.shape[-1] <= _FEW_PATTERNS else None


def _forward_pass(source: Source, layout: Layout, width: int | None = None) -> jax.Array:
    # Chains under vmap take turns: a chunk for all of them at once would not stay in cache.
    @sequential_vmap
    def run(source: Source, layout: Layout) -> jax.Array:
        def step(_: None, layout: Layout) -> tuple[None, jax.Array]:
            packed, noise = covariance(source, layout)
            panels = factorize(packed, noise, width=width)
            return None, solve_transposed(panels, last_unit(noise)[:, None])[:, 0]

        return sweep(step, layout, None)[1]

    return run(source, layout)


@sequential_vmap
def _backward_pass(source: Source, layout: Layout, weights: jax.Array, g: jax.Array) -> Source:
    def step(totals: Source, chunk: tuple[Layout, jax.Array, jax.Array]) -> tuple[Source, None]:
        part, u, g = chunk
        packed, noise, add = covariance_with_pullback(source, part)
        panels = factorize(packed, noise, g, width=_gradient_width(layout))
        # inv(L) g ends in g'u, so halving that entry adds the multiple of u that v needs.
        rhs = carried(panels) * (last_unit(g) / 2 - 1)
        return add(totals, u, solve_transposed(panels, rhs[:, None])[:, 0]), None

    totals, _ = sweep(step, (layout, weights, g), empty_totals(source, layout))
    return sum_totals(totals, source)


@jax.custom_vjp
def _chunk_weights(source: Source, layout: Layout) -> jax.Array:
    return _forward_pass(source, layout)


def _weights_and_residuals(
    source: Source, layout: Layout
) -> tuple[jax.Array, tuple[Source, Layout, jax.Array]]:
    weights = _forward_pass(source, layout, _gradient_width(layout))
    return weights, (source, layout, weights)


_chunk_weights.defvjp(_weights_and_residuals, lambda saved, g: (_backward_pass(*saved, g), None))
