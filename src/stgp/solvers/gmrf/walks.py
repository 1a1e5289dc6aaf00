"""A regional CAR, a random walk and their interaction, drawn together given noisy sums.

In the CAR's eigenbasis, their sum is one random walk for each spatial mode, with a prior on its
average over time. So the posterior precision is block tridiagonal with a dense border, and a draw
costs time linear in the intervals. Intervals without data are integrated out, and filled in later.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from stgp.solvers.gmrf.structure import Structure
from stgp.solvers.native import library
from stgp.solvers.network.tridiagonal import inverse_root


class Variances(NamedTuple):
    """The inverse precisions of the three effects."""

    regional: float | np.ndarray | jax.Array
    temporal: float | np.ndarray | jax.Array
    interaction: float | np.ndarray | jax.Array


class Walks(eqx.Module):
    """A connected graph of regions, and the intervals with data, among them the first and last."""

    regions: Structure
    observed: np.ndarray  # (m,)
    gaps: np.ndarray  # (m - 1,)
    before: np.ndarray  # (intervals,): the position in `observed` at or before each interval.
    share: np.ndarray  # (intervals,): how far it lies towards the next.
    weights: np.ndarray  # (m,): the average of the interpolated series, as a weighted sum.
    bridge: (
        np.ndarray
    )  # (intervals,): the covariance of a walk's error of interpolation with its average.

    def loadings(self, variances: Variances) -> jax.Array:
        """Return the map (regions, modes) from walks with unit steps to the effects' sum."""
        vectors, values = self.regions.vectors, self.regions.values
        constant = jnp.full((len(vectors), 1), jnp.sqrt(variances.temporal))
        return jnp.hstack([constant, vectors * jnp.sqrt(variances.interaction / values)])

    def whiten(self, sums: jax.Array, variances: Variances) -> jax.Array:
        """Undo `loadings` on the last axis."""
        loadings = self.loadings(variances)
        return sums @ (loadings / jnp.sum(loadings**2, axis=0))

    def average_variances(self, variances: Variances) -> jax.Array:
        """Return the prior variance of each such walk's average over all intervals."""
        return (
            jnp.full(self.regions.rank + 1, variances.regional / variances.interaction).at[0].set(0)
        )

    def statistics(self, sums: jax.Array) -> jax.Array:
        """Reduce the effects' sum (m, regions) to what `log_density` needs."""
        modes = self.whiten(sums, Variances(1.0, 1.0, 1.0))
        steps = jnp.sum(jnp.diff(modes, axis=0) ** 2 / self.gaps[:, None], axis=0)
        averages = (self.weights @ modes) ** 2
        return jnp.array([steps[0], steps[1:].sum(), averages[0], averages[1:].sum()])

    def log_density(self, statistics: jax.Array, variances: Variances) -> jax.Array:
        """Return the prior density of the sum in the observed intervals, but for a constant."""
        (regional, temporal, interaction), slack = variances, self.bridge.mean()
        steps = len(self.gaps)
        rank = self.regions.rank
        gapless = len(self.gaps) + 1 == len(self.share)
        terms = [(0, steps, temporal), (1, steps * rank, interaction)]
        terms += [(3, rank, regional + slack * interaction)]
        terms += [] if gapless else [(2, 1, slack * temporal)]
        deviance = sum(statistics[i] / value + count * jnp.log(value) for i, count, value in terms)
        return -jnp.asarray(deviance) / 2


def plan_walks(regions: Structure, observed: np.ndarray) -> Walks:
    """Lay out the walks. `observed` lists the intervals with data, in order from 0."""
    every, gaps = np.arange(observed[-1] + 1), np.diff(observed)
    before = np.searchsorted(observed, every, side="right") - 1
    since, gap = every - observed[before], np.append(gaps, 1)[before]
    share = since / gap
    weights = np.bincount(before, 1 - share) + np.append(0, np.bincount(before, share)[:-1])
    bridge = since * (gap - since) / 2 / len(every)
    return Walks(regions, observed, 1.0 * gaps, before, share, weights / len(every), bridge)


def draw_sums(
    key: jax.Array,
    walks: Walks,
    variances: Variances,
    precision: jax.Array,
    columns: jax.Array,
    gram: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Draw the effects' sum (m, regions), and coefficients (p,) with a standard normal prior.

    `columns` (1 + p, m, regions) holds the cubes' responses and then their design, seen with the
    given `precision`, which is 0 in empty cubes. `gram` is the whitened product (1 + p, 1 + p) of
    any further readings of the regression alone.
    """
    (count, size), own = precision.shape, len(gram) - 1
    white = jax.random.normal(key, (2 * precision.size + own,))
    seen, stepped = white[own:].reshape(2, count, size)
    loadings, offsets = walks.loadings(variances), walks.whiten(columns, variances)
    # The unknowns are the fitted values less the responses. Then the coefficients meet only the
    # prior, and no large precision has to cancel.
    steps = jnp.diff(offsets, axis=1) / jnp.sqrt(walks.gaps)[:, None]
    perturbed = steps.at[0].add(-stepped[1:])
    flow = jnp.pad(perturbed / jnp.sqrt(walks.gaps)[:, None], ((0, 0), (1, 1), (0, 0)))
    border = jnp.diff(flow, axis=1).at[0].add(jnp.sqrt(precision) * seen @ loadings)
    slack = walks.average_variances(variances) + walks.bridge.mean()
    averages = (walks.weights @ offsets).at[0].add(-jnp.sqrt(slack) * stepped[0])
    prior = gram[1:, 1:] + jnp.eye(own)
    products = jnp.einsum("atr,btr->ab", perturbed, perturbed)
    products = products.at[1:, 1:].add(prior)
    products = products.at[1:, 0].add(gram[1:, 0] + jnp.linalg.cholesky(prior) @ white[:own])
    # Its columns: the right-hand side, the coefficients, and a multiplier for each average.
    corner = jnp.block([[products, -averages], [-averages.T, -jnp.diag(slack)]])
    solve = _solve_natively if library.in_use() else _solve
    errors, solved = solve(walks, loadings, precision, border.swapaxes(0, 1), corner)
    coefficients = solved[:own]
    return errors @ loadings.T + jnp.tensordot(
        jnp.append(1, -coefficients), columns, 1
    ), coefficients


def _solve(
    walks: Walks, loadings: jax.Array, precision: jax.Array, border: jax.Array, corner: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Eliminate the intervals in turn, solve for the last with the border, and substitute back.

    The border is held by rows, since XLA is slow to transpose a product's first factor.
    """
    size, ties, modes = len(loadings), jnp.pad(1 / walks.gaps, 1), loadings.T
    identity = jnp.eye(size)

    def reduce(
        inverse: jax.Array, solved: jax.Array, interval: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        seen, own, weight, earlier, later = interval
        block = (modes * seen) @ modes.T + (earlier + later) * identity
        return block - earlier**2 * inverse, jnp.vstack([own, weight * identity]) + earlier * solved

    def eliminate(
        carry: tuple[jax.Array, jax.Array, jax.Array], interval: PyTree
    ) -> tuple[tuple[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        block, rows = reduce(carry[0], carry[1], interval)
        root = inverse_root(block)
        inverse = root @ root.T
        solved = rows @ inverse
        return (inverse, solved, carry[2] - rows @ solved.T), (inverse, solved)

    intervals = precision, border, walks.weights, ties[:-1], ties[1:]
    start = jnp.zeros((size, size)), jnp.zeros((len(corner), size)), corner
    (*carry, corner), (inverses, solved) = lax.scan(eliminate, start, [a[:-1] for a in intervals])
    block, rows = reduce(carry[0], carry[1], [a[-1] for a in intervals])
    matrix = jnp.block([[block, rows[1:].T], [rows[1:], corner[1:, 1:]]])
    last, rest = jnp.split(jnp.linalg.solve(matrix, jnp.append(rows[0], corner[1:, 0])), [size])

    def substitute(later: jax.Array, interval: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        inverse, own, tie = interval
        return (jnp.append(1, -rest) @ own + tie * (inverse @ later),) * 2

    earlier = lax.scan(substitute, last, (inverses, solved, ties[1:-1]), reverse=True)[1]
    return jnp.vstack([earlier, last]), rest


def _solve_natively(
    walks: Walks, loadings: jax.Array, precision: jax.Array, border: jax.Array, corner: jax.Array
) -> tuple[jax.Array, jax.Array]:
    (count, size), ties = precision.shape, jnp.pad(1 / walks.gaps, 1)
    shapes = [(count - 1, size, 2 * size + len(corner)), (size + len(corner),) * 2]
    # The core reads the corner's upper triangle, and only the lower one is complete.
    arguments = border, loadings, precision, walks.weights, ties, corner.T
    factor, matrix = library.call("eliminate_walks", shapes, *arguments)
    rows = jnp.vstack([matrix[:size], matrix[size + 1 :]])  # The right-hand side has no row.
    solved = jnp.linalg.solve(jnp.hstack([rows[:, :size], rows[:, size + 1 :]]), rows[:, size])
    last, rest = jnp.split(solved, [size])
    unknowns = last, jnp.append(-1.0, rest)
    return library.call("substitute_walks", [precision.shape], factor, *unknowns)[0], rest


def fill(key: jax.Array, walks: Walks, variances: Variances, sums: jax.Array) -> jax.Array:
    """Draw the effects' sum in all intervals, given it in the observed ones."""
    if len(sums) == len(walks.share):
        return sums
    white = jax.random.normal(key, (len(walks.share), sums.shape[1]))
    free = jnp.cumsum(white.at[0].set(0), axis=0)
    moved = walks.whiten(sums, variances) - free[walks.observed]
    slopes = jnp.diff(moved, axis=0, append=moved[-1:])
    series = free + moved[walks.before] + walks.share[:, None] * slopes[walks.before]
    spread = walks.average_variances(variances)
    missed = (jnp.sqrt(spread) * white[0] - series.mean(axis=0)) / (spread + walks.bridge.mean())
    return (series + jnp.outer(walks.bridge, missed)) @ walks.loadings(variances).T
