"""Full covariance matrices, for a modest number of points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets, refuse_directional
from stgp.kernels.mixture import covariates_of, expand
from stgp.solvers.points import Points
from stgp.solvers.white_noise import standard_normal, subkey

JITTER = 1e-10
"""The share of its variance added to an exact value, so that smooth kernels can be factorised."""


def covariance_matrix(
    kernel: Kernel,
    coords: ArrayLike,
    times: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    others: tuple[ArrayLike, ArrayLike] | None = None,
) -> jax.Array:
    """Compute the full covariance matrix of some points, with themselves or with others.

    Without `others`, it is differentiable in the kernel's parameters and in the coordinates, even
    where points coincide. With `others`, it is differentiable only in the parameters.

    Parameters
    ----------
    kernel : Kernel
        The covariance function, with values for all its parameters.
    coords : array_like of shape (n, dimension)
        Cartesian coordinates. `stgp.data.lonlat_to_km` makes them from degrees.
    times : array_like of shape (n,), default None
        The points' times, as numbers. By default they are all 0.
    covariates : array_like of shape (n, q), default None
        The values of the covariates that a `stgp.kernels.Mixture` names, in that order. They are
        not standardised.
    others : tuple of two arrays, default None
        The coordinates (m, dimension) and times (m,) of other points. The kernel must then be
        stationary.

    Returns
    -------
    jax.Array
        The covariances, of shape (n, n), or (n, m) with `others`. They include no nugget.

    Raises
    ------
    ValueError
        If a parameter is None, or an anisotropic kernel does not have two coordinates. For a
        mixture, also if `covariates` is missing or has the wrong shape, `others` is given, or a
        component is anisotropic.

    Examples
    --------
    >>> from stgp.kernels import Exponential
    >>> from stgp.solvers import covariance_matrix
    >>> print(covariance_matrix(Exponential(2.0, 0.1), [[0.0, 0.0], [3.0, 4.0]]).round(2))
    [[2.   1.21]
     [1.21 2.  ]]
    """
    coords = jnp.asarray(coords, float)
    coords = coords.reshape(len(coords), -1)
    if others is not None:
        if covariates_of(kernel):
            raise ValueError("others= needs a stationary kernel, and this one has covariates.")
        own = jnp.zeros(len(coords)) if times is None else times
        sets = (Points(*(jnp.asarray(a, float) for a in pair)) for pair in ((coords, own), others))  # type: ignore[arg-type]
        return cross_covariance(kernel, *sets)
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


def covariance_root(kernel: Kernel, coords: ArrayLike, times: ArrayLike | None = None) -> jax.Array:
    """Return the lower Cholesky factor of a covariance matrix, with jitter."""
    return _jittered_root(covariance_matrix(kernel, coords, times))


def _jittered_root(matrix: jax.Array) -> jax.Array:
    # The last term lets a variance be fixed at zero.
    return jnp.linalg.cholesky(matrix + (JITTER * matrix[0, 0] + 1e-300) * jnp.eye(len(matrix)))


class Factored(eqx.Module):
    """A covariance that is known by its lower Cholesky factor."""

    root: jax.Array

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        white = solve_triangular(self.root, columns, lower=True)
        return -jnp.sum(jnp.log(jnp.diag(self.root)) + math.log(math.tau) / 2), white.T @ white

    def solve(self, columns: jax.Array) -> jax.Array:
        return cho_solve((self.root, True), columns)

    def precision_diagonal(self) -> jax.Array:
        inverse = solve_triangular(self.root, jnp.eye(len(self.root)), lower=True)
        return jnp.sum(inverse**2, axis=0)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        return self.root @ jax.random.normal(key, (len(self.root), count))


class Dense(Factored):
    """The exact solver for any kernels, which factorises the whole covariance when it is built.

    Parameters
    ----------
    kernels
        One for each process. `stgp.kernels.mixture.expand` takes a mixture apart into these.
    points
        Where the readings are. They may coincide with each other, and with targets.
    weights : (rows, processes)
        What multiplies each process in each row.
    noise : (n,)
        Variances. Any may be 0.
    reading : (rows,), optional
        The reading that each row adds to. By default, each row is one.
    jitter
        The least noise, as a share of a reading's variance.
    """

    kernels: tuple[Kernel, ...]
    points: Points
    weights: jax.Array
    noise: jax.Array
    reading: jax.Array | None

    def __init__(
        self,
        kernels: Sequence[Kernel],
        points: Points,
        weights: ArrayLike,
        noise: ArrayLike,
        reading: ArrayLike | None = None,
        jitter: float = JITTER,
    ) -> None:
        size = len(points.times)
        reading = None if reading is None else jnp.asarray(reading)
        self.kernels, self.points, self.reading = tuple(kernels), points, reading
        self.weights = jnp.broadcast_to(jnp.asarray(weights, float), (size, len(kernels)))
        noise = jnp.asarray(noise, float)
        self.noise = jnp.broadcast_to(noise, (size,)) if reading is None else noise
        first, *rest = (
            jnp.outer(weight, weight) * cross_covariance(kernel, points, points)
            for kernel, weight in zip(kernels, self.weights.T, strict=True)
        )
        signal = sum(rest, first)
        if reading is not None:
            count = len(noise)
            signal = sum_rows(sum_rows(signal, reading, count).T, reading, count)
        floored = jnp.maximum(self.noise, jitter * jnp.diag(signal)) if jitter else self.noise
        self.root = jnp.linalg.cholesky(signal + jnp.diag(floored))

    def to_readings(self, values: jax.Array) -> jax.Array:
        return sum_rows(values, self.reading, len(self.noise))

    def cross(self, targets: Points, columns: jax.Array) -> jax.Array:
        columns = columns if self.reading is None else columns[self.reading]
        products = [
            cross_covariance(kernel, targets, self.points) @ (weight[:, None] * columns)
            for kernel, weight in zip(self.kernels, self.weights.T, strict=True)
        ]
        return jnp.stack(products, axis=1)

    def sample_with(
        self, targets: Points, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        size = len(self.weights)
        noise_key, *keys = (subkey(key, number) for number in range(1 + len(self.kernels)))
        pairs = zip(self.points, targets, strict=True)
        both = Points(*(jnp.concatenate(pair) for pair in pairs))  # type: ignore[arg-type]
        draws = [
            _jittered_root(cross_covariance(kernel, both, both))
            @ standard_normal(own_key, (len(both.times), count))
            for kernel, own_key in zip(self.kernels, keys, strict=True)
        ]
        processes = jnp.stack(draws, axis=1)
        noise = jnp.sqrt(self.noise)[:, None] * standard_normal(noise_key, (len(self.noise), count))
        signal = self.to_readings(jnp.einsum("np,npk->nk", self.weights, processes[:size]))
        return signal + noise, processes[size:]


def sum_rows(values: jax.Array, reading: jax.Array | None, count: int) -> jax.Array:
    """Add up the rows of each of `count` readings. Without `reading`, each row is one."""
    return values if reading is None else jax.ops.segment_sum(values, reading, count)


class Term(NamedTuple):
    """The weighted sum of some of a solver's processes, and the points at which it is wanted."""

    processes: Sequence[int]
    points: Points
    weights: jax.Array  # (points, processes)
    key: jax.Array | None = None  # With one, a first term's draws depend on no other key.


class DenseTerms(NamedTuple):
    """Predicts sums of processes, each at points of its own. No two sums share a process.

    The targets are all those points in turn. Their draws continue the readings' factorisation.
    """

    readings: Dense

    def solve(self, columns: jax.Array) -> jax.Array:
        return self.readings.solve(columns)

    def cross(self, targets: Sequence[Term], columns: jax.Array) -> jax.Array:
        return (self._covariance(targets).T @ columns)[:, None]

    def sample_with(
        self, targets: Sequence[Term], key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        root, (key, *spare) = self.readings.root, jax.random.split(key, 1 + len(targets))
        white = solve_triangular(root, self._covariance(targets), lower=True)
        prior = block_diag(*(self._among(term) for term in targets))
        jitter = (100 * JITTER * jnp.diag(prior).max() + 1e-300) * jnp.eye(len(prior))
        own = [
            jax.random.normal(other if given is None else given, (len(points.times), count))
            for (_, points, _, given), other in zip(targets, spare, strict=True)
        ]
        errors = jnp.linalg.cholesky(prior + jitter - white.T @ white) @ jnp.vstack(own)
        innovations = jax.random.normal(key, (len(root), count))
        return root @ innovations, (white.T @ innovations + errors)[:, None]

    def _covariance(self, targets: Sequence[Term]) -> jax.Array:
        known = self.readings
        columns = [self._between(term, known.points, known.weights) for term in targets]
        return known.to_readings(jnp.hstack(columns))

    def _among(self, term: Term) -> jax.Array:
        weights = jnp.zeros((len(term.weights), len(self.readings.kernels)))
        weights = weights.at[:, list(term.processes)].set(term.weights)
        return self._between(term, term.points, weights)

    def _between(self, term: Term, points: Points, weights: jax.Array) -> jax.Array:
        first, *rest = (
            jnp.outer(weights[:, number], own)
            * cross_covariance(self.readings.kernels[number], points, term.points)
            for number, own in zip(term.processes, term.weights.T, strict=True)
        )
        return sum(rest, first)
