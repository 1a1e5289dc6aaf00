"""Integrate regression coefficients and station intercepts out of a Vecchia likelihood.

With ``y = A a + e``, effects ``a ~ N(0, I)`` and errors e of Vecchia precision Q, the effects'
posterior has precision ``I + A'QA`` and mean ``inv(I + A'QA) A'Q y``. The station columns of A
are indicators, so their products with Q are sums over patterns, and A is never formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.solvers.devices import sum_over_devices
from stgp.solvers.indexed import Indexed
from stgp.solvers.native import library
from stgp.solvers.vecchia.cholesky import triangle
from stgp.solvers.vecchia.chunks import apart, chunked, gather, scatter_add, sweep, unchunked
from stgp.solvers.vecchia.covariance import Source, bind
from stgp.solvers.vecchia.indexed import indexed_products, insert_indexed, stack_entries
from stgp.solvers.vecchia.native import products, sets
from stgp.solvers.vecchia.plan import Share, VecchiaPlan
from stgp.solvers.vecchia.weighted import Weighted
from stgp.solvers.vecchia.weights import log_normalizer, share_weights, whiten

MAX_INTERCEPTS = 1000  # So many stations' are integrated out, at a cost cubic in their number.
_FEW_COLUMNS = 5  # So many are whitened faster while each set is factorised than afterwards.
_MOST_SQUARED = 256  # The Gram matrix of more columns would leave a core's cache.


class StationIntercepts(NamedTuple):
    """Station intercepts: each row's station (n,), and a root of the intercepts' covariance.

    The root may have more columns than rows, for the effects of groups of stations.
    """

    station: jax.Array
    root: jax.Array


class Integrated(NamedTuple):
    """The marginal density, and the posterior of the standardised effects.

    That posterior is the distribution of ``inv(factor.T) @ (shift + z)`` for standard normal z.
    """

    log_density: jax.Array
    factor: jax.Array
    shift: jax.Array


@jax.jit
def whitened_gram(
    kernel: Kernel | Weighted,
    nugget: ArrayLike,
    plan: VecchiaPlan,
    columns: jax.Array,
    intercepts: StationIntercepts | None = None,
    indexed: tuple[Indexed, ...] = (),
) -> tuple[jax.Array, jax.Array]:
    """Return the log density at zero, and the Gram matrix of the whitened effects.

    Those are the `columns`, then any `indexed` effects, and then any station intercepts.
    """
    source, plan = bind(kernel, nugget, plan)

    def of_share(
        shared: tuple[Source, jax.Array, StationIntercepts | None, tuple[Indexed, ...]],
        share: Share,
    ) -> tuple[jax.Array, ...]:
        source, columns, intercepts, indexed = shared
        is_plain = intercepts is None and not (indexed or plan.repeats)
        if is_plain and columns.shape[1] <= _FEW_COLUMNS and library.in_use():
            return sets.gram(source, columns, sets.single_points(share))
        weights = share_weights(source, share.layout)
        white = whiten(share, weights, columns)
        found = effect_products(share, weights, white, intercepts, indexed)
        return log_normalizer(share, weights), *found

    shared = source, columns, intercepts, indexed
    normalizer, *found = sum_over_devices(of_share, plan.devices, shared, plan.share)
    return normalizer, whole_gram(found, intercepts, indexed)


def effect_products(
    share: Share,
    weights: jax.Array,
    white: jax.Array,
    intercepts: StationIntercepts | None,
    indexed: tuple[Indexed, ...],
) -> list[jax.Array]:
    """Return one device's part of the sums that `whole_gram` takes."""
    station, count = (None, 0) if intercepts is None else (intercepts.station, len(intercepts.root))
    is_native = library.in_use() and white.shape[1] <= _MOST_SQUARED
    found = [products.squares(white) if is_native else white.T @ white]
    if station is not None:
        found += station_products(share, weights, white, station, count)
    if indexed:
        size, entries = sum(len(term.root) for term in indexed), stack_entries(indexed, station)
        found += indexed_products(share, weights, white, *entries, (size, size + count))
    return found


def whole_gram(
    sums: list[jax.Array], intercepts: StationIntercepts | None, indexed: tuple[Indexed, ...]
) -> jax.Array:
    gram, root = sums[0], None if intercepts is None else intercepts.root
    if root is not None:
        gram = assemble_gram(gram, sums[1], sums[2], root)
    return insert_indexed(gram, sums[-2], sums[-1], indexed, root) if indexed else gram


@jax.jit
def integrate_gram(normalizer: jax.Array, gram: jax.Array) -> Integrated:
    """Finish from the errors' log density at zero, and the Gram matrix of whitened [y, A]."""
    factor = jnp.linalg.cholesky(jnp.eye(len(gram) - 1) + gram[1:, 1:])
    shift = solve_triangular(factor, gram[1:, 0], lower=True)
    log_density = normalizer - (gram[0, 0] - shift @ shift) / 2
    return Integrated(log_density - jnp.log(jnp.diag(factor)).sum(), factor, shift)


def station_products(
    share: Share, weights: jax.Array, white: jax.Array, station: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """Multiply the whitened station indicators by whitened columns, and by themselves (halved)."""
    if library.in_use():
        return products.station_products(share, weights, white, station, count)
    stations = gather(station, share.members)
    by_pattern = jax.ops.segment_sum(white, share.pattern[0], share.counts.size)
    cells, flat = unchunked(stations).T, weights.T
    cross = scatter_add(jnp.zeros((count, white.shape[1])), cells, flat[..., None] * by_pattern)
    chunks = chunked(weights, stations.shape[-1])
    return cross, _half_gram(jnp.zeros((count, count)), chunks, stations, share.counts)


def assemble_gram(gram: jax.Array, cross: jax.Array, half: jax.Array, root: jax.Array) -> jax.Array:
    """Border a Gram matrix with the station intercepts' columns, from `station_products`."""
    return jnp.block([[gram, cross.T @ root], [root.T @ cross, root.T @ (half + half.T) @ root]])


@sequential_vmap
def _scatter_pass(start: jax.Array, *chunks: jax.Array) -> jax.Array:
    def entries(u: jax.Array, stations: jax.Array, counts: jax.Array) -> tuple[jax.Array, ...]:
        rows, columns = triangle(len(u))
        terms = gather(u * counts, rows) * gather(u, columns)
        terms *= np.where(rows == columns, 0.5, 1.0)[:, None]
        return gather(stations * len(start), rows) + gather(stations, columns), terms

    def step(total: jax.Array, chunk: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        return scatter_add(total, *apart(entries, *chunk)), None

    return sweep(step, chunks, start.ravel())[0].reshape(start.shape)


@sequential_vmap
def _gather_pass(cotangent: jax.Array, *chunks: jax.Array) -> jax.Array:
    symmetric = (cotangent + cotangent.T).ravel()

    def step(_: None, chunk: tuple[jax.Array, ...]) -> tuple[None, jax.Array]:
        u, stations, counts = chunk
        entries = gather(symmetric, stations[:, None] * len(cotangent) + stations)
        return None, counts / 2 * sum(entries[slot] * u[slot] for slot in range(len(u)))

    return sweep(step, chunks, None)[1]


@jax.custom_vjp
def _half_gram(zeros: jax.Array, u: jax.Array, stations: jax.Array, counts: jax.Array) -> jax.Array:
    """Return H such that ``H + H' = Z'QZ``, for the station indicators Z."""
    return _scatter_pass(zeros, u, stations, counts)


_half_gram.defvjp(
    lambda zeros, *chunks: (_scatter_pass(zeros, *chunks), chunks),
    lambda chunks, g: (None, _gather_pass(g, *chunks), None, None),
)
