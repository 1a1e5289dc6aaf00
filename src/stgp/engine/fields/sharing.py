"""Let runs of a posterior's draws share the covariance parameters of their first one."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.keys import derive
from stgp.engine.runs import Draws, Values, in_strata, most_central, one_draw, parameters_of

_KERNELS = 16, 128  # The fewest and the most distinct values of the covariance parameters.
_SECONDS = 0.5  # That is spent on factors to have more than the fewest.
_CELLS = 20_000_000  # Values that one device works on at once.
_RESULTS, _TOGETHER = 16_000_000, 4  # The most values, and runs, that it returns at once.


class Center(NamedTuple):
    """The draw whose parameters are the most central, and the mean of all the draws."""

    parameters: Values
    mean: Values


def center_of(draws: Draws) -> Center:
    count = len(draws["coefficients"])
    central = most_central(parameters_of(draws), count)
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


class Part(NamedTuple):
    """Some draws of a field."""

    numbers: np.ndarray  # Among the posterior's draws, from 0. The centre has -1.
    values: np.ndarray  # With a leading axis of those.


class Runs:
    """Similar draws in equal runs of up to `length`. Any `center` leads the first.

    Attributes
    ----------
    items : (runs, length)
        The draws' numbers. They count from 1, and 0 is the centre.
    """

    def __init__(self, draws: Draws, length: int, center: Center | None = None) -> None:
        self._draws, self._center = draws, center
        leading = [] if center is None else [0]
        self._count = len(leading) + len(draws["coefficients"])
        length = math.ceil(self._count / (2 * math.ceil(self._count / (2 * length))))  # In pairs.
        numbers = np.array([*leading, *1 + in_strata(draws, length - len(leading), length)])
        self.items = np.pad(numbers, (0, -self._count % length), "edge").reshape(-1, length)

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

    def numbered(self, results: Iterable[np.ndarray]) -> Iterator[Part]:
        """Label each run's results, and drop what fills up the last."""
        for run, (items, result) in enumerate(zip(self.items, results, strict=True)):
            count = self._count - run * len(items)
            yield Part(items[:count] - 1, result[:count])

    def _gather(self, items: np.ndarray, first: Values) -> Values:
        return {
            name: np.reshape(
                [array[item - 1] if item else first[name] for item in items.flat],
                items.shape + np.shape(array[0]),
            )
            for name, array in self._draws.items()
        }
