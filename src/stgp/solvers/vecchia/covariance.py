"""The covariance matrices of one chunk of conditioning sets, and gradients through them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets, refuse_directional
from stgp.kernels.mixture import covariates_of, expand
from stgp.solvers.vecchia import weighted
from stgp.solvers.vecchia.cholesky import triangle
from stgp.solvers.vecchia.chunks import apart, gather, scatter_add
from stgp.solvers.vecchia.plan import EMPTY, EXACT, NOISY, Layout, Table, VecchiaPlan
from stgp.solvers.vecchia.rows import by_label, with_members
from stgp.solvers.vecchia.weighted import Weighted

_EMPTY_VARIANCE = 1e150


class Source(NamedTuple):
    """All that the covariance matrices are differentiable in."""

    kernel: Kernel | Weighted | jax.Array  # An array holds its values on the plan's table.
    nugget: jax.Array  # One number, or one for each point.
    jitter: jax.Array  # Stands in for the nugget on exact values.

    @property
    def by_point(self) -> bool:
        """Whether points have values of their own, for which a layout needs its `members`."""
        return isinstance(self.kernel, Weighted) or self.nugget.ndim > 0


def check_dimension(kernel: Kernel, dimension: int) -> None:
    if dimension > kernel.max_dimension:
        raise ValueError(
            f"The kernel is positive definite in at most {kernel.max_dimension} dimensions, but "
            f"the coordinates have {dimension}. Project them, as lonlat_to_km(dimension=2) "
            "does, or use Gneiting(time_tail=0.5)."
        )


def bind(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: VecchiaPlan, jitter: ArrayLike = 0.0
) -> tuple[Source, VecchiaPlan]:
    """Return the source of a plan's matrices, and the plan in the form that this source needs."""
    source = make_source(kernel, nugget, plan.dimension, plan.covariates, jitter)
    form = on_table(source, plan.table)
    if isinstance(form, Weighted):
        form = Weighted(form.fields, by_label(form.weights, plan))
    source = Source(form, by_label(source.nugget, plan), source.jitter)
    return source, with_members(plan) if source.by_point else plan


def on_table(source: Source, table: Table | None) -> Kernel | Weighted | jax.Array:
    """Evaluate a source's kernels on a plan's table, if it has one."""
    kernel = source.kernel
    if table is None:
        return kernel
    if isinstance(kernel, Weighted):
        values = [at_offsets(field, *table) for field in kernel.kernels]
        return Weighted(jnp.stack(values, axis=1), kernel.weights)
    assert isinstance(kernel, Kernel)
    return at_offsets(kernel, *table)


def make_source(
    kernel: Kernel | Weighted,
    nugget: ArrayLike,
    dimension: int,
    covariates: jax.Array | None = None,
    jitter: ArrayLike = 0.0,
) -> Source:
    """Check the kernels, and take any mixtures apart into stationary fields."""
    if isinstance(kernel, Weighted):
        parts = [_stationary(field, dimension, covariates) for field in kernel.kernels]
        columns = (kernel.weights[:, i, None] * part.weights for i, part in enumerate(parts))
        kernel = Weighted([k for part in parts for k in part.kernels], jnp.hstack([*columns]))
    elif covariates_of(kernel):
        kernel = _stationary(kernel, dimension, covariates)
    else:
        check_dimension(kernel, dimension)
    return Source(*jax.tree.map(lambda value: jnp.asarray(value, float), (kernel, nugget, jitter)))


def _stationary(kernel: Kernel, dimension: int, covariates: jax.Array | None) -> Weighted:
    check_dimension(kernel, dimension)
    if not covariates_of(kernel):
        return Weighted([kernel], jnp.ones(1))
    refuse_directional(kernel, "A Mixture")
    return Weighted(*expand(kernel, covariates))


def covariance(source: Source, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Return a chunk's packed covariance matrices, and the noise on their diagonals."""
    if isinstance(source.kernel, Weighted):
        return _weighted(source.kernel, layout)[0], _noise(source, layout)
    if isinstance(source.kernel, Kernel):
        return at_offsets(source.kernel, *separations(layout)), _noise(source, layout)
    return gather(source.kernel, layout.entries), _noise(source, layout)


def covariance_with_pullback(
    source: Source, layout: Layout
) -> tuple[jax.Array, jax.Array, Callable[[Source, jax.Array, jax.Array], Source]]:
    """As `covariance`, with ``add(totals, u, v)``, which pulls back the cotangent ``sym(u v')``.

    Both are (size, batch), or (size, rank, batch).
    """
    if isinstance(source.kernel, Weighted):
        packed, add_weighted = _weighted(source.kernel, layout)
    elif not isinstance(source.kernel, Kernel):
        packed = gather(source.kernel, layout.entries)
    else:
        offsets, lag = separations(layout)
        copies = jax.tree.map(lambda p: jnp.broadcast_to(p, lag.shape + p.shape), source.kernel)
        evaluate = jax.vmap(jax.vmap(at_offsets))
        packed, pullback = jax.vjp(lambda kernels: evaluate(kernels, offsets, lag), copies)

    def add(totals: Source, u: jax.Array, v: jax.Array) -> Source:
        kernel: Kernel | Weighted | jax.Array
        if isinstance(totals.kernel, Weighted):
            kernel = add_weighted(totals.kernel, apart(_symmetric_outer, u, v))
        elif not isinstance(totals.kernel, Kernel):
            kernel = scatter_add(totals.kernel, layout.entries, apart(_symmetric_outer, u, v))
        else:
            kernel = jax.tree.map(jnp.add, totals.kernel, pullback(_symmetric_outer(u, v))[0])
        diagonal = u * v if u.ndim == 2 else (u * v).sum(axis=1)
        by_nugget = (layout.kinds == NOISY) * diagonal
        if layout.members is not None and source.nugget.ndim:
            nugget = scatter_add(totals.nugget, layout.members, by_nugget)
        else:
            nugget = totals.nugget + by_nugget
        return Source(kernel, nugget, totals.jitter + (layout.kinds == EXACT) * diagonal)

    return packed, _noise(source, layout), add


def empty_totals(source: Source, layout: Layout) -> Source:
    """Start the totals of a gradient, with one entry per matrix element; see `sum_totals`.

    Reducing them in every chunk would cost XLA as much as the factorisation does.
    """
    size, batch = layout.kinds.shape[-2:]
    elements = (size * (size + 1) // 2, batch) if isinstance(source.kernel, Kernel) else ()
    kernel = jax.tree.map(lambda value: jnp.zeros(elements + value.shape), source.kernel)
    return Source(kernel, jnp.zeros(source.nugget.shape or (size, batch)), jnp.zeros((size, batch)))


def sum_totals(totals: Source, source: Source) -> Source:
    """Reduce totals to the gradient with respect to `source`."""
    return jax.tree.map(lambda t, like: t.reshape(-1, *like.shape).sum(axis=0), totals, source)


def _weighted(kernel: Weighted, layout: Layout) -> tuple[jax.Array, Callable[..., Weighted]]:
    """Return packed covariances, and ``add(totals, cotangent)``."""
    members = layout.members
    assert members is not None
    weights = weighted.load(kernel.weights, members)
    if not isinstance(kernel.fields, list):
        values = weighted.load(kernel.fields, layout.entries)
    else:
        between = separations(layout)
        values, pullback = jax.vjp(
            lambda ks: jnp.stack([at_offsets(k, *between) for k in ks]), kernel.fields
        )

    def add(totals: Weighted, cotangent: jax.Array) -> Weighted:
        by_value, by_weight = weighted.pull_back(values, weights, cotangent)
        if not isinstance(totals.fields, list):
            fields = weighted.store(totals.fields, layout.entries, by_value)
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
    nugget = source.nugget
    if nugget.ndim:
        assert layout.members is not None
        nugget = gather(nugget, layout.members)
    return jnp.where(layout.kinds == NOISY, nugget, other)


def separations(layout: Layout) -> tuple[list[jax.Array], jax.Array]:
    """Return a chunk's packed offsets, by axis, and lags."""
    assert isinstance(layout.geometry, tuple)
    axes, times = layout.geometry
    rows, columns = triangle(len(layout.kinds))
    offsets = [gather(axis, rows) - gather(axis, columns) for axis in axes]
    if times is None:
        return offsets, jnp.zeros_like(offsets[0])
    return offsets, gather(times, rows) - gather(times, columns)
