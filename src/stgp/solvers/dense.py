"""Full covariance matrices, for a modest number of points."""

from typing import Any

import jax
import jax.numpy as jnp

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets, refuse_directional
from stgp.kernels.mixture import covariates_of, expand
from stgp.solvers.points import Points

JITTER = 1e-10
"""The share of its variance added to an exact value, so that smooth kernels can be factorised."""


def covariance_matrix(
    kernel: Kernel, coords: Any, times: Any = None, *, covariates: Any = None
) -> jax.Array:
    """Return the covariance (n, n) at Cartesian coordinates (n, dimension) and times (n,).

    It is differentiable in the kernel and in the coordinates, even where points coincide. A
    `stgp.kernels.Mixture` needs the points' `covariates` (n, q).
    """
    coords = jnp.asarray(coords, float).reshape(len(coords), -1)
    offsets = [axis[:, None] - axis for axis in coords.T]
    lag = 0.0 if times is None else jnp.asarray(times, float)[:, None] - jnp.asarray(times, float)
    if not covariates_of(kernel):
        return at_offsets(kernel, offsets, lag, fixed=False)
    refuse_directional(kernel, "A Mixture")
    if covariates is not None:
        if len(covariates := jnp.asarray(covariates, float)) != len(coords):
            raise ValueError(
                f"covariates must have shape ({len(coords)}, q), not {covariates.shape}."
            )
        covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    kernels, weights = expand(kernel, covariates)
    first, *rest = (
        jnp.outer(w, w) * at_offsets(k, offsets, lag, fixed=False)
        for k, w in zip(kernels, weights.T, strict=True)
    )
    return sum(rest, first)


def cross_covariance(kernel: Kernel, rows: Points, columns: Points) -> jax.Array:
    """Return the covariance between two sets of points. It is differentiable in the kernel."""
    pairs = zip(rows.coords.T, columns.coords.T, strict=True)
    offsets = [one[:, None] - other for one, other in pairs]
    return at_offsets(kernel, offsets, rows.times[:, None] - columns.times)


def covariance_root(kernel: Kernel, coords: jax.Array) -> jax.Array:
    """Return the lower Cholesky factor of a spatial covariance matrix, with jitter."""
    matrix = covariance_matrix(kernel, coords)
    # The last term lets a variance be fixed at zero.
    return jnp.linalg.cholesky(matrix + (JITTER * matrix[0, 0] + 1e-300) * jnp.eye(len(matrix)))
