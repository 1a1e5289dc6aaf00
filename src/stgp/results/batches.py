"""Draws that arrive in batches, and statistics of groups of their rows.

A chunk is some of a table's rows, which are drawn jointly. A batch is some or all of the draws at
one chunk.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from stgp._warnings import collected
from stgp.inference.options import check_whole

STATISTICS = ("mean", "sum", "max", "kth_highest", "count_above")

_CELLS = 5_000_000  # The most values in a working copy.
_ENDINGS = {1: "st", 2: "nd", 3: "rd"}


class Batch(NamedTuple):
    """The `values` (draws, rows) of some of the draws, at one chunk of rows."""

    draws: slice | np.ndarray
    rows: np.ndarray
    values: np.ndarray


@runtime_checkable
class Source(Protocol):
    """Draws, of `shape` (draws, rows), that need not all be in memory."""

    shape: tuple[int, int]

    def whole(self) -> np.ndarray:
        """Return all the draws, which are joint over all the rows."""

    def batches(self, group: np.ndarray | None) -> Iterator[Batch]:
        """Yield the draws in batches that keep the rows of each `group` together.

        With None for `group`, each batch has all the draws of its rows. Two batches either have the
        same rows, which are one chunk, or share none. Draws are joint within a chunk.
        """


class Stored:
    """A `Source` that is in memory."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self.shape = values, (len(values), values.shape[1])

    def whole(self) -> np.ndarray:
        return self._values

    def batches(self, group: np.ndarray | None) -> Iterator[Batch]:
        (count, size), rows = self.shape, np.arange(self.shape[1])
        if group is None:
            for part in slices(size, count):
                yield Batch(slice(None), rows[part], self._values[:, part])
        else:
            for part in slices(count, size):
                yield Batch(part, rows, self._values[part])


class Pooled:
    """A `Source` that draws on an executor, and in this process once the executor is shut down."""

    def __init__(
        self, make: Callable[[Executor | None], Source], executor: Executor | None
    ) -> None:
        self._source = make(executor)
        self._pool = None if executor is None else (executor, make)
        self.shape = self._source.shape

    def whole(self) -> np.ndarray:
        return self._source.whole()

    def batches(self, group: np.ndarray | None) -> Iterator[Batch]:
        if self._pool is not None:
            executor, make = self._pool
            try:
                executor.submit(int).cancel()
            except Exception:  # Each kind of executor has its own error for being shut down.
                with collected():  # Its warnings were given the first time.
                    self._source, self._pool = make(None), None
        return self._source.batches(group)


def slices(length: int, width: int) -> list[slice]:
    """Cut one axis of an array, so that copies of a part are small."""
    step = max(1, _CELLS // width)
    return [slice(start, start + step) for start in range(0, length, step)]


@dataclasses.dataclass(frozen=True)
class Statistic:
    """What is computed from a group's rows, in each draw."""

    name: str
    k: int | None
    limit: float | None

    def __post_init__(self) -> None:
        if self.name not in STATISTICS:
            raise ValueError(f"statistic must be one of {STATISTICS}, not {self.name!r}.")
        for argument, owner in (("k", "kth_highest"), ("limit", "count_above")):
            if (getattr(self, argument) is None) == (self.name == owner):
                raise ValueError(f"statistic={owner!r} needs {argument}=, and no other takes it.")
        if self.k is not None:
            check_whole("k", self.k, 1)
        if self.limit is not None:
            check_finite("limit", self.limit)

    @property
    def rank(self) -> int:
        """Which highest value it is, or 0 if it is a sum."""
        return self.k or int(self.name == "max")

    def label(self, name: str) -> str:
        if self.limit is not None:
            return f"count of {name} above {self.limit:g}"
        if self.rank > 1:
            last = 0 if self.rank % 100 // 10 == 1 else self.rank % 10
            return f"{self.rank}{_ENDINGS.get(last, 'th')}-highest {name}"
        return {"mean": "", "sum": "sum of "}.get(self.name, "highest ") + name

    def apply(
        self, values: np.ndarray, group: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Reduce values (draws, rows) to (draws, groups). Groups are numbered without gaps."""
        sizes = np.bincount(group)
        result = np.empty((len(values), len(sizes)))
        if self.rank:
            order, starts = np.argsort(group, kind="stable"), np.cumsum(sizes) - sizes
            for size in np.unique(sizes):
                members = order[starts[sizes == size, None] + np.arange(size)]
                for part in slices(len(values), members.size):
                    ranked = np.partition(values[part][:, members], -self.rank)
                    result[part, sizes == size] = ranked[..., -self.rank]
            return result
        weights = np.ones(len(group)) if weights is None else weights
        if self.name == "mean":
            weights = weights / np.bincount(group, weights)[group]
        adding = csr_array((weights, (group, np.arange(len(group)))))
        for index, draw in enumerate(values):  # One product with all the draws would copy them.
            result[index] = adding @ (draw if self.limit is None else draw > self.limit)
        return result


def check_finite(name: str, value: object) -> None:
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
