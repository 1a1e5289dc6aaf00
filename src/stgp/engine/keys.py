"""Random keys that depend on what is predicted, so that separate calls do not share their noise."""

import hashlib
from typing import NamedTuple, Self

import jax
import numpy as np

from stgp.data.encoder import Encoder, Rows
from stgp.solvers.points import distinct_rows

_IGNORED_BITS = 16  # Of a float's 52. The last ones can depend on BLAS, or on a CSV parser.


class Keys(NamedTuple):
    """A prediction's random keys. Two calls share one only if they draw the same thing with it.

    So a loop over days keeps each place's time-constant terms, two scenarios at the same points
    keep their field, and no two tables share their measurement errors.
    """

    constant: jax.Array  # For terms that are constant in time.
    field: jax.Array
    noise: jax.Array

    @classmethod
    def split(cls, key: jax.Array) -> Self:
        return cls(*jax.random.split(key, 3))

    @classmethod
    def for_rows(cls, key: jax.Array, encoder: Encoder, rows: Rows) -> Self:
        """Mix the rows into a seed's key, and the readings too: a user may fit each day apart."""
        constant, field, noise = (derive(_mix(key, encoder.y), number) for number in range(3))
        of_kernel = [rows.covariates] if encoder.weighting and rows.covariates is not None else []
        return cls(
            _mix(constant, rows.coords[distinct_rows(rows.coords)[0]]),
            _mix(field, rows.coords, rows.times, *of_kernel),
            _mix(noise, *jax.tree.leaves(rows)),
        )

    def fold_in(self, number: int | jax.Array) -> Self:
        return type(self)(*(jax.random.fold_in(key, number) for key in self))


def generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def derive(key: jax.Array, number: int) -> jax.Array:
    """Like `jax.random.fold_in`, outside compiled code. It has nothing to compile itself."""
    return _mix(key, np.array(number))


def _mix(key: jax.Array, *arrays: np.ndarray) -> jax.Array:
    words = np.asarray(jax.random.key_data(key))
    digest = hashlib.sha256(words.tobytes())
    for array in arrays:
        bits = (np.ravel(array).astype(float) + 0.0).view(np.uint64)  # The sum turns -0 into 0.
        bits += 1 << (_IGNORED_BITS - 1)
        bits >>= _IGNORED_BITS
        digest.update(bits.data)
    mixed = np.frombuffer(digest.digest(), np.uint32)[: len(words)]
    return jax.random.wrap_key_data(jax.device_put(mixed), impl=jax.random.key_impl(key))
