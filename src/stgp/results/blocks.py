"""Draws that arrive in blocks, and statistics of their groups."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from stgp._warnings import collected
from stgp.inference.options import check_whole

STATISTICS = ("mean", "sum", "max", "kth_highest", "count_above")

_CELLS = 5_000_000
_ENDINGS = {1: "st", 2: "nd", 3: "rd"}


class Block(NamedTuple):
    """Some draws at some rows."""

    draws: slice | np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Source(Protocol):
    """Draws, of `shape` (draws, rows), that need not all be in memory."""

    shape: tuple[int, int]

    def whole(self) -> np.ndarray: ...

    def blocks(self, group: np.ndarray | None) -> Iterator[Block]:
        """Yield blocks that split no group, or with None, blocks that have all the draws.

        Two blocks have the same rows, which are one chunk, or share none. Draws are joint within a
        chunk.
        """


class Stored:
    """A `Source` that is in memory."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self.shape = values, (len(values), values.shape[1])

    def whole(self) -> np.ndarray:
        return self._values

    def blocks(self, group: np.ndarray | None) -> Iterator[Block]:
        (count, size), rows = self.shape, np.arange(self.shape[1])
        if group is None:
            for part in slices(size, count):
                yield Block(slice(None), rows[part], self._values[:, part])
        else:
            for part in slices(count, size):
                yield Block(part, rows, self._values[part])


class Pooled:
    """The `Source` that ``make(executor)`` gives, or ``make(None)`` once that takes no tasks."""

    def __init__(
        self, make: Callable[[Executor | None], Source], executor: Executor | None
    ) -> None:
        self._source = make(executor)
        self._pool = None if executor is None else (executor, make)
        self.shape = self._source.shape

    def whole(self) -> np.ndarray:
        return self._source.whole()

    def blocks(self, group: np.ndarray | None) -> Iterator[Block]:
        if self._pool is not None:
            executor, make = self._pool
            try:
                executor.submit(int).cancel()
            except Exception:  # Each kind of executor has its own error for being shut down.
                with collected():  # Its warnings were given the first time.
                    self._source, self._pool = make(None), None
        return self._source.blocks(group)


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

    def apply(self, values: np.ndarray, group: np.ndarray, weights: Any = None) -> np.ndarray:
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


def check_finite(name: str, value: Any) -> None:
    value = value.item() if getattr(value, "shape", None) == () else value
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
