"""The random numbers of predictions."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stgp.solvers.white_noise import random_words, standard_normal, subkey


def split_mix(state, count):
    """The generator as it is defined, one step at a time, in Python's integers."""
    for _ in range(count):
        word = state = (state + 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        yield word ^ word >> 31


@given(st.integers(0, 2**64 - 1))
def test_words_are_those_of_split_mix(seed):
    key = jax.random.wrap_key_data(np.array(divmod(seed, 2**32), np.uint32))
    found = random_words(key, jnp.arange(1, 6, dtype=jnp.uint64))
    assert found.tolist() == list(split_mix(seed, 5))


def test_values_are_standard_normal_and_white():
    noise = np.asarray(standard_normal(jax.random.key(0), (10_000, 100)), float).ravel()
    assert stats.kstest(noise, "norm").pvalue > 0.001
    assert 4.2 < np.abs(noise).max() < 5.5
    by_lag = np.fft.irfft(np.abs(np.fft.rfft(noise)) ** 2)[1:] / len(noise) ** 0.5
    assert np.abs(by_lag).max() < 5.5


def test_a_key_its_subkeys_and_theirs_give_independent_values():
    keys = [jax.random.key(0), jax.random.key(1)]
    for _ in range(2):
        keys += [subkey(key, number) for key in keys[-8:] for number in range(4)]
    words = np.unique([jax.random.key_data(key) for key in keys], axis=0)
    noise = jax.vmap(lambda key: standard_normal(key, (10_000,)))(jax.random.wrap_key_data(words))
    assert len(words) == 2 + 8 + 32
    assert np.abs(np.corrcoef(noise) - np.eye(len(words))).max() < 0.045
