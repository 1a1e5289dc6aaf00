"""The covariance matrices of one chunk of conditioning sets, and gradients through them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets, refuse_directional
from stgp.kernels.mixture import covariates_of, expand
from stgp.solvers.vecchia import weighted
from stgp.solvers.vecchia.cholesky import triangle
from stgp.solvers.vecchia.chunks import apart, gather, scatter_add
from stgp.solvers.vecchia.plan import EMPTY, EXACT, NOISY, Layout, VecchiaPlan
from stgp.solvers.vecchia.weighted import Weighted

_EMPTY_VARIANCE = 1e150


class Source(NamedTuple):
    """All that the covariance matrices are differentiable in."""

    kernel: Any  # A kernel, its values on the plan's table of separations, or a `Weighted`.
    nugget: jax.Array
    jitter: jax.Array  # Stands in for the nugget on exact values.


def check_dimension(kernel: Kernel, dimension: int) -> None:
    if dimension > kernel.max_dimension:
        raise ValueError(
            f"The kernel is positive definite in at most {kernel.max_dimension} dimensions, but "
            f"the coordinates have {dimension}. Project them, as lonlat_to_km(dimension=2) "
            "does, or use Gneiting(time_tail=0.5)."
        )


def make_source(kernel: Kernel, nugget: Any, plan: VecchiaPlan, jitter: Any = 0.0) -> Source:
    check_dimension(kernel, plan.dimension)
    form: Any
    if covariates_of(kernel):
        refuse_directional(kernel, "A Mixture")
        fields, weights = expand(kernel, plan.covariates)
        table = plan.table and jnp.stack(
            [at_offsets(field, *plan.table) for field in fields], axis=1
        )
        form = Weighted(fields if table is None else table, weights)
    else:
        form = kernel if plan.table is None else at_offsets(kernel, *plan.table)
    return jax.tree.map(lambda value: jnp.asarray(value, float), Source(form, nugget, jitter))


def covariance(source: Source, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Return a chunk's packed covariance matrices, and the noise on their diagonals."""
    if isinstance(source.kernel, Weighted):
        return _weighted(source.kernel, layout)[0], _noise(source, layout)
    if isinstance(source.kernel, Kernel):
        return at_offsets(source.kernel, *_separations(layout)), _noise(source, layout)
    return gather(source.kernel, layout.geometry), _noise(source, layout)


def covariance_with_pullback(
    source: Source, layout: Layout
) -> tuple[jax.Array, jax.Array, Callable[[Source, jax.Array, jax.Array], Source]]:
    """As `covariance`, with ``add(totals, u, v)``, which pulls back the cotangent ``sym(u v')``.

    Both are (size, batch), or (size, rank, batch).
    """
    tabulated = not isinstance(source.kernel, Kernel)
    if isinstance(source.kernel, Weighted):
        packed, add_weighted = _weighted(source.kernel, layout)
    elif tabulated:
        packed = gather(source.kernel, layout.geometry)
    else:
        offsets, lag = _separations(layout)
        copies = jax.tree.map(lambda p: jnp.broadcast_to(p, lag.shape + p.shape), source.kernel)
        evaluate = jax.vmap(jax.vmap(at_offsets))
        packed, pullback = jax.vjp(lambda kernels: evaluate(kernels, offsets, lag), copies)

    def add(totals: Source, u: jax.Array, v: jax.Array) -> Source:
        kernel: Any
        if isinstance(source.kernel, Weighted):
            kernel = add_weighted(totals.kernel, apart(_symmetric_outer, u, v))
        elif tabulated:
            kernel = scatter_add(totals.kernel, layout.geometry, apart(_symmetric_outer, u, v))
        else:
            kernel = jax.tree.map(jnp.add, totals.kernel, pullback(_symmetric_outer(u, v))[0])
        diagonal = u * v if u.ndim == 2 else (u * v).sum(axis=1)
        return Source(
            kernel,
            totals.nugget + _scaled(layout, (layout.kinds == NOISY) * diagonal),
            totals.jitter + (layout.kinds == EXACT) * diagonal,
        )

    return packed, _noise(source, layout), add


def empty_totals(source: Source, layout: Layout) -> Source:
    """Start the totals of a gradient, with one entry per matrix element; see `sum_totals`.

    Reducing them in every chunk would cost XLA as much as the factorisation does.
    """
    size, batch = layout.kinds.shape[-2:]
    elements = (size * (size + 1) // 2, batch) if isinstance(source.kernel, Kernel) else ()
    kernel = jax.tree.map(lambda value: jnp.zeros(elements + value.shape), source.kernel)
    return Source(kernel, jnp.zeros((size, batch)), jnp.zeros((size, batch)))


def sum_totals(totals: Source, source: Source) -> Source:
    """Reduce totals to the gradient with respect to `source`."""
    return jax.tree.map(lambda t, like: t.reshape(-1, *like.shape).sum(axis=0), totals, source)


def _weighted(kernel: Weighted, layout: Layout) -> tuple[jax.Array, Callable[..., Weighted]]:
    """Return packed covariances, and ``add(totals, cotangent)``."""
    members: Any = layout.members
    weights, tabulated = weighted.load(kernel.weights, members), not isinstance(kernel.fields, list)
    if tabulated:
        values = weighted.load(kernel.fields, layout.geometry)
    else:
        separations = _separations(layout)
        values, pullback = jax.vjp(
            lambda ks: jnp.stack([at_offsets(k, *separations) for k in ks]), kernel.fields
        )

    def add(totals: Weighted, cotangent: jax.Array) -> Weighted:
        by_value, by_weight = weighted.pull_back(values, weights, cotangent)
        if tabulated:
            fields = weighted.store(totals.fields, layout.geometry, by_value)
        else:
            fields = jax.tree.map(jnp.add, totals.fields, pullback(by_value)[0])
        return Weighted(fields, weighted.store(totals.weights, members, by_weight))

    return weighted.combine(values, weights), add


def _symmetric_outer(u: jax.Array, v: jax.Array) -> jax.Array:
    """Pack ``sym(u v')``, counting each off-diagonal element for its mirror image too."""
    rows, columns = triangle(len(u))
    if u.ndim == 2:
        both = gather(u, rows) * gather(v, columns) + gather(v, rows) * gather(u, columns)
    else:
        whole = apart(_sum_of_outers, u.swapaxes(0, 1), v.swapaxes(0, 1)).reshape(len(u) ** 2, -1)
        both = gather(whole, rows * len(u) + columns) + gather(whole, columns * len(u) + rows)
    return both * np.where(rows == columns, 0.5, 1.0)[:, None]


def _sum_of_outers(u: jax.Array, v: jax.Array) -> jax.Array:
    first, *rest = (one[:, None] * other for one, other in zip(u, v, strict=True))
    return sum(rest, first)


def _noise(source: Source, layout: Layout) -> jax.Array:
    other = jnp.where(layout.kinds == EMPTY, _EMPTY_VARIANCE, source.jitter)
    return jnp.where(layout.kinds == NOISY, _scaled(layout, source.nugget), other)


def _scaled(layout: Layout, values: jax.Array) -> jax.Array:
    return values if layout.scales is None else values * layout.scales


def _separations(layout: Layout) -> tuple[list[jax.Array], jax.Array]:
    axes, times = layout.geometry
    rows, columns = triangle(len(layout.kinds))
    offsets = [gather(axis, rows) - gather(axis, columns) for axis in axes]
    if times is None:
        return offsets, jnp.zeros_like(offsets[0])
    return offsets, gather(times, rows) - gather(times, columns)
