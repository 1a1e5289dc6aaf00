"""The training readings' precision at one draw's parameters, with all effects integrated out."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.distributions.linear import LinearGaussian
from stgp.engine.readings import Inputs, Readings
from stgp.engine.records import COEFFICIENTS
from stgp.engine.runs import Values
from stgp.inference.target import on_device

_MAX_CELLS, _MAX_WIDTH = 5_000_000, 64  # Of the columns that are solved at once.


class Precision:
    """The precision matrix P. Its `scores` are P times the readings less their prior `mean`.

    Divided by P's `diagonal`, they are each reading's error when all the others predict it.
    """

    def __init__(self, inputs: Inputs, values: Values) -> None:
        self._given: tuple[Inputs, Values] = on_device((inputs, values))
        self.y, self.mean, self.diagonal = jax.device_get(_describe(*self._given))
        self.width = max(1, min(_MAX_WIDTH, _MAX_CELLS // len(self.y)))
        self.scores = self.solve((self.y - self.mean)[:, None])[:, 0]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Return `P @ columns`, (n, k)."""
        found = np.empty_like(columns, float)
        for start in range(0, columns.shape[1], self.width):
            part = columns[:, start : start + self.width]
            padded = np.pad(1.0 * part, ((0, 0), (0, self.width - part.shape[1])))
            solved = _solve(*self._given, padded, jax.random.key(0), np.array(0.0))[1]
            found[:, start : start + self.width] = np.asarray(solved)[:, : part.shape[1]]
        return found

    def simulate(self, count: int, key: jax.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield at least `count` new sets of readings and their scores, (k, n) at a time."""
        zeros = np.zeros((len(self.y), self.width))
        for own in jax.random.split(key, -(-count // self.width)):
            centered, scores = jax.device_get(_solve(*self._given, zeros, own, np.array(1.0)))
            yield self.mean + centered.T, scores.T


def _collapsed(inputs: Inputs, values: Values) -> tuple[LinearGaussian, jax.Array]:
    """Integrate the effects out, but hold any coefficient whose prior is not normal."""
    readings, prior = Readings.at(inputs, values), inputs.latent.coefficients
    center = prior.center
    for index in prior.sampled:
        center += prior.shift[:, index] * values[COEFFICIENTS][index]
    return readings.collapse(center, readings.largest_group())[0], readings.y


@eqx.filter_jit
def _describe(inputs: Inputs, values: Values) -> tuple[jax.Array, jax.Array, jax.Array]:
    distribution, y = _collapsed(inputs, values)
    return y, distribution.loc, distribution.precision_diagonal(y)


@eqx.filter_jit
def _solve(
    inputs: Inputs, values: Values, columns: np.ndarray, key: jax.Array, random: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Add `random` times a draw to each column, so that one compiled program serves both uses."""
    distribution, y = _collapsed(inputs, values)
    drawn = distribution.sample(key, columns.shape[1:]) - distribution.loc
    total = jnp.asarray(columns) + random * drawn.T
    return total, distribution.solve(y, total)
