"""Random numbers for predictions, by the SplitMix64 generator of Steele, Lea and Flood (2014).

Each is a hash of its position, which XLA fuses with whatever uses it. On a CPU, JAX's own generator
is a loop that takes over twice as long, and is compiled again wherever it is called.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_STEP = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))


def standard_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw in single precision: seven digits are enough for a random number."""
    position = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    bits = (random_words(key, 1 + position) >> 32).astype(jnp.int32)
    uniform = ((bits >> 7) | 1).astype(jnp.float32) / 2**24  # Within -1 and 1, and symmetric.
    return math.sqrt(2) * lax.erf_inv(uniform)


def subkey(key: jax.Array, number: int | jax.Array) -> jax.Array:
    """Like `jax.random.fold_in`. It takes positions from the end, which no draw reaches."""
    word = random_words(key, ~jnp.asarray(number, jnp.uint64))
    halves = jnp.stack([word >> 32, word]).astype(jnp.uint32)
    return jax.random.wrap_key_data(halves, impl="threefry2x32")


def random_words(key: jax.Array, position: jax.Array) -> jax.Array:
    """Return 64 bits for each position in the key's stream."""
    halves = jax.random.key_data(key).astype(jnp.uint64)
    state = (halves[0] << 32 | halves[1]) + _STEP * position
    for shift, multiplier in _ROUNDS:
        state = (state ^ state >> shift) * multiplier
    return state ^ state >> 31
