"""Independent intrinsic CARs on the Voronoi neighbours inside each of many groups of points.

Points at one place in one group share a node. Each group's field sums to zero over its points. In
the eigenbasis of its structure, field plus noise has independent entries, whatever the two
variances are. So readings are rotated once, and fitting never sees a graph again.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stgp.solvers.gmrf.voronoi import voronoi_edges

_WIDTH = 4  # Contrasts that share a lookup of their variances, and one logarithm.
_BATCH_POINTS = 50_000
_BATCH_ENTRIES = 4_000_000

Values = np.ndarray | jax.Array  # The pilot works in NumPy, and the sampler in JAX.


class Nodes:
    """The distinct places in each of the groups, which are numbered from 0.

    Attributes
    ----------
    node
        Each point's node. Nodes are sorted by group.
    group, places, counts
        Each node's group, coordinates and number of points.
    starts
        Each group's first node, and then the number of nodes.
    """

    def __init__(self, group: np.ndarray, coords: np.ndarray) -> None:
        self.order = order = np.lexsort((*coords.T, group))
        first = np.append(
            True, np.diff(np.column_stack([group, coords])[order], axis=0).any(axis=1)
        )
        self.node = np.empty(len(order), int)
        self.node[order] = np.cumsum(first) - 1
        self.group, self.places = group[order[first]], coords[order[first]]
        self.counts = np.bincount(self.node)
        self.starts = np.searchsorted(self.group, np.arange(group.max() + 2))

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Average the points' values (n, q) at each node."""
        share = 1 / self.counts[self.node]
        return sparse.csr_array((share, (self.node, np.arange(len(share))))) @ columns

    def spectra(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield groups of one size k: their nodes (b, k), gains (b, k - 1) and vectors.

        A group's field is ``vectors @ modes / sqrt(counts)``. The modes are independent, and their
        variances are the gains times the CAR's variance.
        """
        sizes = np.diff(self.starts)
        for size in np.unique(sizes[sizes > 1]):
            firsts = self.starts[:-1][sizes == size]
            step = max(1, min(_BATCH_POINTS // size, _BATCH_ENTRIES // size**2))
            for done in range(0, len(firsts), step):
                nodes = firsts[done : done + step, None] + np.arange(size)
                edges = voronoi_edges(self.places[nodes.ravel()], size * np.arange(len(nodes) + 1))
                (batch, _), (one, other) = np.divmod(edges.T, size)
                matrix = np.zeros((len(nodes), size, size))
                matrix[batch, one, other] = matrix[batch, other, one] = -1.0
                matrix[:, np.arange(size), np.arange(size)] = -matrix.sum(axis=2)
                roots = np.sqrt(self.counts[nodes])
                values, vectors = np.linalg.eigh(matrix / roots[:, None] / roots[..., None])
                yield nodes, 1 / values[:, 1:], vectors[..., 1:]


class Contrasts(eqx.Module):
    """Columns of values, rotated. A group of n points has n - 1 independent contrasts.

    They are packed into short runs of one group each, so groups of any sizes share one array.
    """

    group: np.ndarray  # (runs,), sorted.
    gains: np.ndarray  # (width, runs)
    used: np.ndarray  # (width, runs): false in the padding, where values are 0.
    values: np.ndarray  # (columns, width, runs)

    def variances(self, local: Values, noise: Values) -> Values:
        """Return each contrast's variance, given each group's two."""
        return self.used * (self.gains * local[self.group] + noise[self.group]) + ~self.used

    def deviance(self, squares: jax.Array, local: Values, noise: Values) -> jax.Array:
        """Return minus twice each run's log density, but for a constant."""
        variances = self.variances(local, noise)
        return sum(squares / variances) + jnp.log(jnp.prod(variances, axis=0))


def rotate(nodes: Nodes, columns: np.ndarray) -> Contrasts:
    """Take the points' values (n, q) to their contrasts."""
    scaled = nodes.means(columns) * np.sqrt(nodes.counts)[:, None]
    # Each further point at a node is set against the mean of those before it (Helmert).
    node = nodes.node[nodes.order]
    centred = columns[nodes.order] - (scaled / np.sqrt(nodes.counts)[:, None])[node]
    earlier = np.arange(len(node)) - np.searchsorted(node, node)
    again, before = earlier > 0, earlier[earlier > 0, None]
    repeats = (before + 1) * centred[again] - np.cumsum(centred, axis=0)[again]
    parts = [(nodes.group[node[again]], 0.0 * before[:, 0], repeats / np.sqrt(before**2 + before))]
    for own, gains, vectors in nodes.spectra():
        values = (vectors.mT @ scaled[own]).reshape(gains.size, -1)
        parts.append((nodes.group[own[:, 1:]].ravel(), gains.ravel(), values))
    group, gains, values = (np.concatenate(part) for part in zip(*parts, strict=True))

    order = np.argsort(group, kind="stable")
    runs = -(-np.bincount(group, minlength=1) // _WIDTH)
    rank = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    at = rank % _WIDTH, (np.cumsum(runs) - runs)[group[order]] + rank // _WIDTH
    packed = np.zeros((2 + columns.shape[1], _WIDTH, runs.sum()))
    packed[:, *at] = np.vstack([gains[order], np.ones(len(order)), values[order].T])
    return Contrasts(np.repeat(np.arange(len(runs)), runs), packed[0], packed[1] > 0, packed[2:])


class Variances(NamedTuple):
    """Draws (groups, draws) of the CARs' variances and of the noise's."""

    local: np.ndarray
    noise: np.ndarray


def draw_nodes(
    rng: np.random.Generator, nodes: Nodes, residuals: np.ndarray, variances: Variances
) -> np.ndarray:
    """Draw the fields (nodes, draws), given the nodes' mean residuals (nodes, draws)."""
    fields, roots = np.zeros_like(residuals), np.sqrt(nodes.counts)[:, None]
    for own, gains, vectors in nodes.spectra():
        local, noise = (part[nodes.group[own[:, :1]]] for part in variances)
        share = 1 - noise / (gains[..., None] * local + noise)
        modes = share * (vectors.mT @ (roots[own] * residuals[own]))
        modes += np.sqrt(share * noise) * rng.standard_normal(modes.shape)
        fields[own] = vectors @ modes / roots[own]
    return fields


def extend(
    rng: np.random.Generator, nodes: Nodes, fields: np.ndarray, known: np.ndarray, local: np.ndarray
) -> None:
    """Draw `fields` (nodes, draws) in place where they are not `known`, from the CAR on all nodes.

    A group with no known node sums to zero. `local` holds the variances (groups, draws).
    """
    unanchored = np.bincount(nodes.group, known) == 0
    free = ~known
    free[nodes.starts[:-1][unanchored]] = False
    fields[~known] = 0.0
    if not free.any():
        return
    edges = voronoi_edges(nodes.places, nodes.starts)
    edges = edges[free[edges].any(axis=1)]
    signs, ends = np.tile([1.0, -1.0], len(edges)), edges.ravel()
    shape = len(edges), len(free)
    differences = sparse.csc_array((signs, (np.arange(len(ends)) // 2, ends)), shape=shape)
    movable = differences[:, free]
    factor = splu(sparse.csc_array(movable.T @ movable), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    step = max(1, _BATCH_ENTRIES // len(edges))
    for part in (slice(start, start + step) for start in range(0, fields.shape[1], step)):
        deviations = np.sqrt(local[:, part])[nodes.group[edges[:, 0]]]
        steps = deviations * rng.standard_normal(deviations.shape) - differences @ fields[:, part]
        fields[free, part] = factor.solve(movable.T @ steps)
    for group, (start, stop) in enumerate(pairwise(nodes.starts)):
        if unanchored[group]:
            fields[start:stop] -= fields[start:stop].mean(axis=0)
