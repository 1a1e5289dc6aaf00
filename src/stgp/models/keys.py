"""Random keys that depend on what is predicted, so that separate calls do not share their noise."""

import hashlib
from typing import NamedTuple, Self

import jax
import numpy as np

from stgp.data.encoder import Encoder, Rows
from stgp.solvers.points import distinct_rows

_IGNORED_BITS = 16  # Of a float's 52. The last ones can depend on BLAS, or on a CSV parser.


class Keys(NamedTuple):
    """The keys of a prediction. Two calls share one only if they draw the very same thing with it.

    So a loop over days keeps each place's lasting level, two scenarios at the same points keep
    their field, and no two tables share their measurement errors.
    """

    lasting: jax.Array  # For terms that are constant in time.
    field: jax.Array
    noise: jax.Array

    @classmethod
    def split(cls, key: jax.Array) -> Self:
        return cls(*jax.random.split(key, 3))

    @classmethod
    def for_rows(cls, key: jax.Array, encoder: Encoder, rows: Rows) -> Self:
        """Mix the rows into a seed's key, and the readings too: a user may fit each day apart."""
        keys = cls.split(_mix(key, encoder.y))
        of_kernel = [rows.covariates] if encoder.weighting else []
        return cls(
            _mix(keys.lasting, rows.coords[distinct_rows(rows.coords)[0]]),
            _mix(keys.field, rows.coords, rows.times, *of_kernel),
            _mix(keys.noise, *jax.tree.leaves(rows)),
        )

    def fold_in(self, number: int | jax.Array) -> Self:
        return type(self)(*(jax.random.fold_in(key, number) for key in self))


def generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _mix(key: jax.Array, *arrays: np.ndarray) -> jax.Array:
    digest = hashlib.sha256()
    for array in arrays:
        bits = (np.ravel(array).astype(float) + 0.0).view(np.uint64)  # The sum turns -0 into 0.
        bits += 1 << (_IGNORED_BITS - 1)
        bits >>= _IGNORED_BITS
        digest.update(bits.data)
    for word in np.frombuffer(digest.digest()[:8], np.uint32):
        key = jax.random.fold_in(key, word)
    return key
