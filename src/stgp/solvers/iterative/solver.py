"""Solves with the readings' covariance by conjugate gradients, with a preconditioner."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.interface import Targets_contra
from stgp.solvers.iterative.bases import covariance_among
from stgp.solvers.iterative.blocks import Blocks
from stgp.solvers.iterative.factors import Whitening
from stgp.solvers.iterative.kalman import Smoother
from stgp.solvers.vecchia.chunks import gather
from stgp.solvers.white_noise import standard_normal, subkey

_LEAST_NOISE = 1e-6  # Of a reading's variance. It is above the error of any product.
_MAX_STEPS = 1000

Preconditioner = Whitening | Smoother


class Product(Protocol[Targets_contra]):
    """Products of one process's covariance with columns (n, k)."""

    def among_readings(self, columns: jax.Array) -> jax.Array: ...

    def cross(self, targets: Targets_contra, columns: jax.Array) -> jax.Array: ...


class Prior(Protocol):
    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """Draw one process (cells, count)."""


class Readings(NamedTuple):
    """Weighted sums of processes, plus noise."""

    kernels: list[Kernel]
    weights: jax.Array  # (n, processes)
    noise: jax.Array  # (n,): variances.
    values: jax.Array  # (n, k)

    @property
    def variance(self) -> jax.Array:
        """Without the noise."""
        return self.weights**2 @ jnp.stack([kernel(0.0) for kernel in self.kernels])

    @property
    def floored_noise(self) -> jax.Array:
        return jnp.maximum(self.noise, _LEAST_NOISE * self.variance + 1e-100)

    def take(self, rows: jax.Array | np.ndarray) -> "Readings":
        return Readings(self.kernels, self.weights[rows], self.noise[rows], self.values[rows])

    def whitening(self, blocks: Blocks) -> Whitening:
        noise = self.floored_noise

        def matrices(slots: jax.Array) -> jax.Array:
            rows = jnp.asarray(blocks.point)[slots]
            total = jnp.diag(noise[rows])
            for kernel, weight in zip(self.kernels, self.weights[rows].T, strict=True):
                total += jnp.outer(weight, weight) * covariance_among(kernel, blocks.points, slots)
            return total[None]

        return Whitening(blocks, matrices, len(noise))


class _State(NamedTuple):
    steps: jax.Array
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array
    intercept: jax.Array  # Its product with a direction is that direction's constant part.


class Iterative(eqx.Module, Generic[Targets_contra]):
    """The covariance that some products stand for, plus noise.

    A residual r moves any average of the field by at most ``sqrt(r' r / noise)`` of its posterior
    sd. A solve ends when that is below `tolerance`, with the noise raised to a tenth of what the
    other readings leave unknown. If it cannot get there, it gives NaN.
    """

    products: Sequence[Product[Targets_contra]]
    readings: Readings
    preconditioner: Preconditioner  # It may be that of another kernel.
    tolerance: float = eqx.field(static=True)

    def solve(self, columns: jax.Array) -> jax.Array:
        unit = jnp.maximum(self.readings.floored_noise, 0.1 / self.preconditioner.diagonal)[:, None]

        def is_unsolved(residual: jax.Array) -> jax.Array:
            return jnp.sum(residual**2 / unit, axis=0) > self.tolerance**2

        def improve(state: _State) -> _State:
            # Vecchia is worst for an intercept that all readings share. So the first step solves
            # for that, and later ones are kept from undoing it.
            first = self.preconditioner.misses_intercept and state.steps == 0
            guess = self.preconditioner.solve(state.residual)
            size = jnp.sum(guess * state.residual, axis=0) + 1e-200
            direction = guess + size / state.size * state.direction
            direction = jnp.where(first, 1.0, direction - state.intercept @ direction)
            image = self._multiply(direction)
            curvature = jnp.sum(direction * image, axis=0) + 1e-200
            length = jnp.sum(direction * state.residual, axis=0) / curvature
            length *= is_unsolved(state.residual)  # So no column depends on the others.
            return _State(
                state.steps + 1,
                state.solution + length * direction,
                state.residual - length * image,
                direction,
                jnp.where(first, jnp.inf, size),
                jnp.where(first, image[:, 0] / curvature[0], state.intercept),
            )

        zeros, ones = jnp.zeros_like(columns), jnp.ones(columns.shape[1])
        state = jax.lax.while_loop(
            lambda state: is_unsolved(state.residual).any() & (state.steps < _MAX_STEPS),
            improve,
            _State(jnp.zeros((), int), zeros, columns, zeros, ones, zeros[:, 0]),
        )
        return jnp.where(is_unsolved(state.residual), jnp.nan, state.solution)

    def cross(self, targets: Targets_contra, columns: jax.Array) -> jax.Array:
        pairs = zip(self.products, self.readings.weights.T, strict=True)
        return jnp.stack([own.cross(targets, w[:, None] * columns) for own, w in pairs], axis=1)

    def _multiply(self, columns: jax.Array) -> jax.Array:
        total = self.readings.floored_noise[:, None] * columns
        for own, weight in zip(self.products, self.readings.weights.T, strict=True):
            total += weight[:, None] * own.among_readings(weight[:, None] * columns)
        return total


class Sampling(eqx.Module):
    """An iterative solver with a prior for each process. Its targets are their cells."""

    solver: Iterative[jax.Array]
    priors: Sequence[Prior]
    cell: jax.Array  # Of each reading.
    spread: jax.Array  # Multiplies each draw from the prior. With 0, conditioning gives the mean.

    def solve(self, columns: jax.Array) -> jax.Array:
        return self.solver.solve(columns)

    def cross(self, targets: jax.Array, columns: jax.Array) -> jax.Array:
        return self.solver.cross(targets, columns)

    def sample_with(
        self, targets: jax.Array, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        noise_key, *keys = (subkey(key, number) for number in range(1 + len(self.priors)))
        drawn = [prior.draw(own, count) for prior, own in zip(self.priors, keys, strict=True)]
        cells, weights = jnp.stack(drawn, axis=1), self.solver.readings.weights
        noise = self.solver.readings.floored_noise
        readings = jnp.sqrt(noise)[:, None] * standard_normal(noise_key, (len(noise), count))
        readings += (weights[..., None] * gather(cells, self.cell)).sum(axis=1)
        return self.spread * readings, jnp.astype(self.spread, cells.dtype) * gather(cells, targets)
