"""Sparse triangular products and solves in the native core."""

import functools

import jax

from stgp.solvers.native.library import call
from stgp.solvers.vecchia.chunks import SparseRows


def _apply(name: str, matrix: SparseRows, vector: jax.Array) -> jax.Array:
    return call(name, [vector.shape], *matrix, vector)[0]


multiply = functools.partial(_apply, "multiply")
multiply_transposed = functools.partial(_apply, "multiply_transposed")
substitute = functools.partial(_apply, "substitute")
substitute_transposed = functools.partial(_apply, "substitute_transposed")
