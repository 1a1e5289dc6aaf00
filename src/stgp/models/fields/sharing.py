"""Let runs of a posterior's draws share the covariance parameters of their first one."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.models.keys import derive
from stgp.models.runs import Draws, Values, most_central, one_draw

_KERNELS = 16, 128  # The fewest and the most distinct values of the covariance parameters.
_SECONDS = 0.5  # That is spent on factors to have more than the fewest.
_CELLS = 20_000_000  # Values that one device works on at once.
_RESULTS, _TOGETHER = 16_000_000, 4  # The most values, and runs, that it returns at once.
_SMALL_SITE = 30  # Larger ones are effects, and no parameters.


class Center(NamedTuple):
    """The draw whose parameters are the most central, and the mean of all the draws."""

    parameters: Values
    mean: Values


def center_of(draws: Draws) -> Center:
    count = len(draws["coefficients"])
    small = [name for name, array in draws.items() if np.size(array[0]) <= _SMALL_SITE]
    central = most_central([draws[name] for name in small if name != "coefficients"], count)
    mean = {name: np.asarray(sum(array) / count) for name, array in draws.items()}
    return Center(one_draw(draws, central), mean)


def run_length(total: int, cells: int, seconds: float) -> int:
    """Choose for `total` draws of `cells` values, whose factors take `seconds` for each kernel."""
    kernels = 2 * math.ceil(np.clip(_SECONDS / seconds, *_KERNELS) / 2)
    return max(1, min(math.ceil((total + 1) / kernels), _CELLS // cells))


class Run(NamedTuple):
    words: np.ndarray  # Of its key.
    parameters: Values
    columns: Values  # With a leading axis of draws.
    spread: np.ndarray  # 0 for the centre's column, which stands for a mean, and otherwise 1.

    @property
    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(jnp.asarray(self.words), impl="threefry2x32")


class Runs:
    """Draws in equal runs of up to `length`. Any `center` goes before them, and leads the first."""

    def __init__(self, draws: Draws, length: int, center: Center | None = None) -> None:
        self._draws, self._center = draws, center
        first, self._last = int(center is None), len(draws["coefficients"])
        self._count = self._last + 1 - first
        length = math.ceil(self._count / (2 * math.ceil(self._count / (2 * length))))  # In pairs.
        numbers = first + np.arange(self._count + -self._count % length)
        self.items = np.minimum(numbers, self._last).reshape(-1, length)  # Draws count from 1.

    def __len__(self) -> int:
        return len(self.items)

    def together(self, cells: int) -> int:
        """Choose how many runs a device takes at once, if a draw's result has so many `cells`."""
        size = cells * self.items.shape[1]
        return int(np.clip(_RESULTS // size, 1, _TOGETHER)) if size > _RESULTS / 100 else 1

    def stack(self, numbers: np.ndarray, key: jax.Array) -> Run:
        """Return some runs, along a leading axis."""
        items, center = self.items[numbers], self._center or Center({}, {})
        return Run(
            np.array([np.asarray(jax.random.key_data(derive(key, n)))[:2] for n in numbers]),
            self._gather(items[:, 0], center.parameters),
            self._gather(items, center.mean),
            1.0 * (items > 0),
        )

    def unpadded(self, results: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Drop what fills up the last run's result."""
        for number, result in enumerate(results):
            yield result[: self._count - number * self.items.shape[1]]

    def _gather(self, items: np.ndarray, first: Values) -> Values:
        return {
            name: np.reshape(
                [array[item - 1] if item else first[name] for item in items.flat],
                items.shape + np.shape(array[0]),
            )
            for name, array in self._draws.items()
        }
