"""The verdict of a joint-distribution test (Geweke, 2004).

A correct sampler that takes turns with fresh draws of the data keeps the prior as its
distribution. So each parameter's level under the prior, its value of the cdf, stays uniform.
"""

from scipy import stats

_BATCHES = 10  # For each chain.


def deviations(levels):
    """Say by how many standard errors the first two moments of levels (chain, draw) are off."""
    result = {}
    for name, level in levels.items():
        for moment, values in enumerate([level - 1 / 2, (level - 1 / 2) ** 2 - 1 / 12], start=1):
            means = values.reshape(len(level) * _BATCHES, -1).mean(axis=1)
            result[name, moment] = round(float(abs(means.mean()) / stats.sem(means)), 1)
    return result


def assert_joint(levels):
    assert max(deviations(levels).values()) < 4, deviations(levels)
    # A chain that hardly moves would pass on its wide standard errors.
    for name, level in levels.items():
        assert level.reshape(len(level) * _BATCHES, -1).mean(axis=1).std() < 0.1, name
