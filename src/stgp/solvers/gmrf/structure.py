"""The structure matrices of intrinsic Markov random fields, diagonalised."""

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

MAX_NODES = 5000
"""The largest graph that is diagonalised, which takes 200 MB and some seconds."""


class Structure(eqx.Module):
    """The structure matrix of an intrinsic Markov random field, diagonalised.

    Users do not create one directly: `car_structure` and `random_walk_structure` return it. The
    matrix is `vectors @ diag(values) @ vectors.T`, and its null space is left out.

    Attributes
    ----------
    vectors : numpy.ndarray of shape (nodes, rank)
        Orthonormal eigenvectors. Each sums to zero over each connected component of the graph.
    values : numpy.ndarray of shape (rank,)
        Their eigenvalues, which are positive.
    rank : int
        The number of nodes, less the number of connected components.
    """

    vectors: np.ndarray
    values: np.ndarray

    @property
    def rank(self) -> int:
        """The number of nodes, less the number of connected components."""
        return len(self.values)


def car_structure(adjacency: ArrayLike | sparse.sparray | sparse.spmatrix) -> Structure:
    """Diagonalise the structure matrix of an intrinsic conditional autoregression (CAR).

    That matrix has the sum of each node's weights on its diagonal, less the adjacency matrix.

    Parameters
    ----------
    adjacency : array_like or SciPy sparse matrix of shape (nodes, nodes)
        Symmetric weights, which are positive for neighbours and 0 elsewhere. The graph may have
        several connected components, and isolated nodes.

    Returns
    -------
    Structure
        The structure, for `stgp.distributions.IntrinsicCAR` or
        `stgp.distributions.KroneckerInteraction`.

    Raises
    ------
    ValueError
        If `adjacency` is not square with 1 to 5,000 rows, is not symmetric, or has an entry that is
        negative or not finite.

    Examples
    --------
    >>> from stgp.solvers import car_structure
    >>> car_structure([[0, 1, 0], [1, 0, 1], [0, 1, 0]]).rank
    2
    """
    shape = np.shape(adjacency)
    if len(shape) != 2 or not 0 < shape[0] == shape[1] <= MAX_NODES:
        raise ValueError(f"adjacency must be square, with 1 to {MAX_NODES:,} rows, not {shape}.")
    weights = np.array(
        sparse.csr_array(adjacency).toarray() if sparse.issparse(adjacency) else adjacency, float
    )
    bad = ~(np.isfinite(weights) & (weights >= 0) & np.isclose(weights, weights.T, atol=0))
    if bad.any():
        raise ValueError(
            f"adjacency must be symmetric, finite and not negative, but is not so in rows "
            f"{np.flatnonzero(bad.any(axis=1))[:8].tolist()}. List each pair in both directions."
        )
    matrix = np.diag(weights.sum(axis=1)) - weights
    count, component = connected_components(weights > 0, directed=False)
    vectors, values, done = np.zeros((len(matrix), len(matrix) - count)), [], 0
    for nodes in (np.flatnonzero(component == label) for label in range(count)):
        own_values, own = np.linalg.eigh(matrix[np.ix_(nodes, nodes)])
        vectors[nodes, done : done + len(nodes) - 1] = own[:, 1:] - own[:, 1:].mean(axis=0)
        values.append(own_values[1:])
        done += len(nodes) - 1
    return Structure(vectors, np.concatenate(values))


def random_walk_structure(length: int) -> Structure:
    """Diagonalise the structure matrix of a first-order random walk.

    Parameters
    ----------
    length : int
        The number of evenly spaced values.

    Returns
    -------
    Structure
        The structure, for `stgp.distributions.KroneckerInteraction`.

    Raises
    ------
    ValueError
        If `length` is not a whole number from 1 to 5,000.
    """
    if not isinstance(length, int | np.integer) or not 1 <= length <= MAX_NODES:
        raise ValueError(f"length must be a whole number from 1 to {MAX_NODES:,}, not {length!r}.")
    angles = np.pi * np.arange(1, length) / length
    vectors = np.sqrt(2 / length) * np.cos(np.outer(np.arange(length) + 0.5, angles))
    return Structure(vectors, 4 * np.sin(angles / 2) ** 2)


def adjacency_matrix(edges: np.ndarray, size: int) -> sparse.csr_array:
    """Turn pairs of nodes (edges, 2), each listed once, into a symmetric matrix."""
    upper = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(size, size))
    return upper + upper.T
