"""The exact density of noisy readings of a Vecchia field, by a banded Cholesky factorisation.

The field has precision U'U, H picks each reading's point, and N is the noise. Given the readings,
the field has precision ``P = U'U + H' inv(N) H``. So the readings' covariance has the inverse
``inv(N) - inv(N) H inv(P) H' inv(N)``, and the determinant ``det(N) det(P) / det(U)**2``. On a
network, conditioning sets reach back only a few times, and P is banded in the rows' order.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

from stgp.solvers.native import library
from stgp.solvers.vecchia.effects import assemble_gram, integrate_gram
from stgp.solvers.vecchia.marginal import Effects
from stgp.solvers.vecchia.triangular import Triangular


def marginal_density(
    field: Triangular, cell: jax.Array, noise: jax.Array, effects: Effects, y: jax.Array
) -> jax.Array:
    """Return the log density of ``y = A a + field[cell] + noise``. It has no gradient."""
    points, intercepts = len(field.sets), effects.intercepts
    columns = jnp.column_stack([y, effects.design])
    count, stations = columns.shape[1], 0 if intercepts is None else len(intercepts.root)
    weighted = columns / noise[:, None]
    added, by_point = (jax.ops.segment_sum(a, cell, points) for a in (1 / noise, weighted))
    station = jnp.zeros(0, "int32")
    if intercepts is not None:
        station = jnp.zeros(points, "int32").at[cell].set(intercepts.station.astype("int32"))
    log_root, explained = _factorize(count + stations, field, added, by_point, station)
    gram = columns.T @ weighted - explained[:count, :count]
    if intercepts is not None:
        cross = jax.ops.segment_sum(by_point, station, stations) - explained[count:, :count]
        own = jnp.diag(jax.ops.segment_sum(added, station, stations)) - explained[count:, count:]
        gram = assemble_gram(gram, cross, own / 2, intercepts.root)
    normalizer = field.log_determinant() - log_root - jnp.log(2 * jnp.pi * noise).sum() / 2
    return integrate_gram(normalizer, gram).log_density


def arithmetic(sets: np.ndarray, columns: int) -> float:
    """Estimate the arithmetic operations of one `marginal_density` with `columns` effects."""
    first = np.argsort(sets[:, -1])[sets].min(axis=1)
    last = np.zeros(len(sets))
    last[first] = np.arange(len(sets))
    return float(np.sum((np.maximum.accumulate(last) - np.arange(len(sets)) + columns) ** 2))


def _factorize(size: int, field: Triangular, *arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return half P's log determinant, and ``B' inv(P) B``.

    `arrays` are what P adds to its diagonal, B's first columns, and each point's station. A station
    has a column of B too, which holds what its points add. The band's width changes with the sets,
    so without the core it is factorised on the host.
    """
    if library.in_use():
        log_root, gram = library.call("factor_precision", [(), (size, size)], *field, *arrays)
        return log_root, gram
    shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((size, size), float)
    on_host = functools.partial(_factorize_by_lapack, size)
    return jax.pure_callback(on_host, shapes, *field, *arrays, vmap_method="sequential")


def _factorize_by_lapack(size: int, *arrays: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    sets, pattern, weights, added, columns, station = map(np.asarray, arrays)
    (rows, slots), order = sets.shape, sets[:, -1]
    entries = weights[pattern].ravel(), np.argsort(order)[sets].ravel(), slots * np.arange(rows + 1)
    matrix = sparse.csr_array(entries, (rows, rows))
    lower = sparse.tril(matrix.T @ matrix, format="coo")
    band = np.zeros((np.max(lower.row - lower.col, initial=0) + 1, rows), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    band[0] += added[order]
    border = np.pad(columns, ((0, 0), (0, size - columns.shape[1])))
    border[np.arange(len(station)), columns.shape[1] + station] = added[: len(station)]
    factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    if failed:
        return np.array(np.nan), np.full((size, size), np.nan)
    white = linalg.lapack.dtbtrs(factor, border[order], uplo="L")[0]
    return np.log(factor[0]).sum(), white.T @ white
