"""One separable field plus noise on a grid of times and places, by diagonalising both factors.

The covariance of a grid X is the map ``X -> T X S + nugget X``, and the product of T and S is never
formed. Missing cells are exact too. If Q is the full grid's precision, and m those cells, then the
readings' precision is ``Q - Q[:, m] inv(Q[m, m]) Q[m, :]``, and their covariance's determinant is
the full one's times that of ``Q[m, m]``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from stgp.solvers.dense import covariance_matrix
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.network.separable import Separable

MAX_TIMES = 2000
MAX_MISSING = 5000

Precision = Callable[[jax.Array], jax.Array]
"""Multiplies grids (..., times, places) by Q."""


class Spectrum(NamedTuple):
    """The eigenvectors of T and of S, and the eigenvalues (times, places) of their product."""

    time_axes: jax.Array
    space_axes: jax.Array
    values: jax.Array

    def rotate(self, grid: jax.Array) -> jax.Array:
        """Take grids (..., times, places) to the basis in which the field is independent."""
        return self.time_axes.T @ (grid @ self.space_axes)

    def rotate_back(self, grid: jax.Array) -> jax.Array:
        return self.time_axes @ (grid @ self.space_axes.T)


def factors(field: Separable, plan: NetworkPlan, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return T and S, for a field that is scaled by a weight (places,)."""
    space = covariance_matrix(field.space, plan.sites) * weight[:, None] * weight
    return field.correlation(plan.calendar), space


def diagonalize(time: jax.Array, space: jax.Array) -> Spectrum:
    """Find the spectrum. Only its values carry gradients, which is all that a determinant needs.

    The eigenvectors have none where eigenvalues repeat, as they do if two places have weight 0.
    """
    axes = [jnp.linalg.eigh(lax.stop_gradient(matrix))[1] for matrix in (time, space)]
    values = [
        jnp.sum(a * (matrix @ a), axis=0) for a, matrix in zip(axes, (time, space), strict=True)
    ]
    products = values[0][:, None] * values[1]
    return Spectrum(*axes, products + lax.stop_gradient(jnp.maximum(-products, 0)))  # type: ignore[call-arg]


class KroneckerProduct(NetworkCovariance):
    """The covariance of one field, with one weight per place and one noise variance."""

    weight: jax.Array  # (places,)

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        solved, log_determinant = self._solve(columns)
        return -(log_determinant + len(columns) * math.log(math.tau)) / 2, columns.T @ solved

    def solve(self, columns: jax.Array) -> jax.Array:
        return self._solve(columns)[0]

    def precision_diagonal(self) -> jax.Array:
        spectrum, variances, precision = self._full_grid()
        diagonal = spectrum.time_axes**2 @ (1 / variances) @ spectrum.space_axes.T**2
        if diagonal.size > len(self.noise):
            absent, root = self._missing(precision)

            def subtract(rest: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
                return rest - precision(jnp.zeros_like(rest).at[absent].set(row)) ** 2, None

            inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
            diagonal = lax.scan(subtract, diagonal, inverse)[0]
        return diagonal[self.plan.moment, self.plan.site]

    def _solve(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the solution, and the log determinant."""
        plan, (_, variances, precision) = self.plan, self._full_grid()
        solved = precision(jnp.moveaxis(plan.to_grid(columns), 2, 0))
        log_determinant = jnp.log(variances).sum()
        if variances.size > len(columns):
            (moment, site), root = self._missing(precision)
            filled = cho_solve((root, True), solved[:, moment, site].T).T
            solved -= precision(jnp.zeros_like(solved).at[:, moment, site].set(filled))
            log_determinant += 2 * jnp.log(jnp.diag(root)).sum()
        return solved[:, plan.moment, plan.site].T, log_determinant

    def _full_grid(self) -> tuple[Spectrum, jax.Array, Precision]:
        """Return the spectrum, its values plus the nugget, and the product with Q."""
        nugget = self.noise[0]
        time, space = factors(self.fields[0], self.plan, self.weight)
        spectrum = diagonalize(time, space)
        variances = spectrum.values + nugget

        def precision(grid: jax.Array) -> jax.Array:
            return lax.custom_linear_solve(
                lambda x: time @ x @ space + nugget * x,
                grid,
                lambda _, x: spectrum.rotate_back(spectrum.rotate(x) / variances),
                symmetric=True,
            )

        return spectrum, variances, precision

    def _missing(self, precision: Precision) -> tuple[tuple[jax.Array, ...], jax.Array]:
        """Return the cells m, and the Cholesky factor of ``Q[m, m]``."""
        seen = self.plan.to_grid(jnp.ones(len(self.noise)))
        absent = jnp.nonzero(seen == 0, size=seen.size - len(self.noise))

        @jax.checkpoint
        def column(cell: tuple[jax.Array, ...]) -> jax.Array:
            return precision(jnp.zeros_like(seen).at[cell].set(1.0))[absent]

        return absent, jnp.linalg.cholesky(lax.map(column, absent))


def refuse_unsuited(plan: NetworkPlan) -> None:
    times = len(plan.calendar)
    missing = times * len(plan.sites) - len(plan.site)
    if plan.repeats:
        problem = "one reading in a cell, but some cells have several"
    elif times > MAX_TIMES:
        problem = f"{MAX_TIMES:,} times, not {times:,}"
    elif missing > MAX_MISSING:
        problem = f"{MAX_MISSING:,} missing cells, not {missing:,}"
    else:
        return
    raise ValueError(f"A Kronecker distribution takes at most {problem}. Use StateSpace.")
