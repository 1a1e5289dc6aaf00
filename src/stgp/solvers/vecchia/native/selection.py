"""Choose adaptive neighbours, and find their pairs' entries in a table, in the native core."""

import jax
import numpy as np

from stgp.solvers.native.library import call
from stgp.solvers.vecchia.cholesky import triangle


def most_correlated(
    correlation: jax.Array, entries: jax.Array, offsets: jax.Array, count: int
) -> jax.Array:
    """Return the offsets of each row's best candidates, in order, and 0 where it has too few.

    Candidates (rows, candidates) have `entries` in `correlation`. Ties go to the earlier one.
    """
    given = correlation.astype(float), entries, offsets.astype("int32")
    return call("most_correlated", [(len(entries), count)], *given, dtype=np.int32)[0]


def pair_entries(
    sites: jax.Array, moments: jax.Array, by_sites: jax.Array, by_moments: jax.Array
) -> jax.Array:
    """Add up the two tables' entries for every pair of slots in sets (chunks, slots, lanes)."""
    chunks, size, lanes = sites.shape
    slots = np.array(triangle(size), np.int32)
    given = sites, moments, by_sites, by_moments, slots
    return call("pair_entries", [(chunks, slots.shape[1], lanes)], *given, dtype=np.int32)[0]
