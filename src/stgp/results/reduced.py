"""Statistics of draws that came in chunks, which can be reduced again across the chunks."""

import abc
import copy
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from stgp._warnings import collected, warn
from stgp.results.batches import Batch, Source, Statistic, Stored, slices

_MAX_ROWS = 1_200_000  # Of a group that is drawn again.


class Reduction(abc.ABC):
    """A rule that turns the rows of a source into `size` results, draw by draw.

    Attributes
    ----------
    chunks
        After `reduce`, a label for the chunk that each result came from.
    """

    size: int
    chunks: np.ndarray

    @abc.abstractmethod
    def together(self, outer: np.ndarray | None) -> np.ndarray:
        """Group the source's rows so as to split no result, and no `outer` group of results."""

    @abc.abstractmethod
    def apply(self, batch: Batch) -> Batch:
        """Return the results that a batch of whole groups gives."""

    def reduce(self, source: Source) -> np.ndarray:
        """Return all the results, (draws, size)."""
        result, self.chunks = np.empty((source.shape[0], self.size)), np.empty(self.size, int)
        for batch in source.batches(self.together(None)):
            draws, own, values = self.apply(batch)
            result[np.ix_(np.arange(len(result))[draws], own)] = values
            self.chunks[own] = batch.rows.min()
        return result


class ByGroup(Reduction):
    """A statistic of each group of rows. A wider `joint` group is drawn together."""

    def __init__(
        self,
        group: np.ndarray,
        rule: Statistic,
        weights: np.ndarray | None,
        joint: np.ndarray | None = None,
    ) -> None:
        self._group, self._rule, self._weights = group, rule, weights
        self._joint = group if joint is None else joint
        self.size = int(group.max(initial=-1)) + 1

    def together(self, outer: np.ndarray | None) -> np.ndarray:
        return self._joint if outer is None else outer[self._group]

    def apply(self, batch: Batch) -> Batch:
        own, local = np.unique(self._group[batch.rows], return_inverse=True)
        weights = None if self._weights is None else self._weights[batch.rows]
        return Batch(batch.draws, own, self._rule.apply(batch.values, local, weights))


class ByLinks(Reduction):
    """A statistic of groups that may share rows. Each link ties a row to a group, with a weight."""

    def __init__(
        self,
        count: int,
        row: np.ndarray,
        group: np.ndarray,
        rule: Statistic,
        weights: np.ndarray,
        joint: np.ndarray,
    ) -> None:
        self._count, self._row, self._group, self._joint = count, row, group, joint
        self._rule, self._weights = rule, weights
        self._links_of = csr_array(
            (np.ones(len(row), bool), (row, np.arange(len(row)))), (count, len(row))
        )
        self.size = int(group.max()) + 1

    def together(self, outer: np.ndarray | None) -> np.ndarray:
        """Groups that share a row are drawn together."""
        wider = self._joint if outer is None else outer[self._group]
        nodes = self._count + wider.max() + 1
        ties = csr_array(
            (np.ones(len(wider), bool), (self._row, self._count + wider)), (nodes, nodes)
        )
        labels = connected_components(ties, directed=False)[1][: self._count]
        return np.unique(labels, return_inverse=True)[1]

    def apply(self, batch: Batch) -> Batch:
        column, link = self._links_of[batch.rows].nonzero()
        own, local = np.unique(self._group[link], return_inverse=True)
        result = np.empty((len(batch.values), len(own)))
        for part in slices(len(result), len(link)) if len(link) else ():
            values = batch.values[part][:, column]
            result[part] = self._rule.apply(values, local, self._weights[link])
        return Batch(batch.draws, own, result)


Recipe: TypeAlias = Callable[[], tuple[Source, Reduction]]
"""Gives the same source and reduction each time, so that large ones need not be kept."""


class Reduced(Stored):
    """A `Source` of a reduction's results. Groups that span its chunks are drawn again.

    For that it keeps the source and the reduction, or else a `recipe` for them. Results of one
    chunk keep neither. Nor does a pickle, since they may hold a user's functions or executor.
    """

    def __init__(self, source: Source, reduction: Reduction, recipe: Recipe | None = None) -> None:
        super().__init__(reduction.reduce(source))
        self._chunks = reduction.chunks
        self._recipe: Recipe | None = None
        if (self._chunks != self._chunks[:1]).any():
            self._recipe = recipe or (lambda: (source, reduction))

    def batches(self, group: np.ndarray | None) -> Iterator[Batch]:
        if group is None:
            yield from super().batches(None)
        elif self._within_chunks(group):
            # A chunk at a time, so that the next reduction knows the chunks too.
            order = np.argsort(self._chunks, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(self._chunks[order])) + 1):
                for part in slices(self.shape[0], len(rows)):
                    yield Batch(part, rows, self._values[part].take(rows, axis=1))
        elif self._recipe is None:
            reason = "a prediction that was pickled cannot draw them again"
            yield from self._as_drawn(group, reason, "Aggregate before pickling.")
        else:
            with collected():  # Its warnings were given the first time.
                source, reduction = self._recipe()
            together = reduction.together(group)
            if (largest := np.bincount(together).max()) <= _MAX_ROWS:
                batches = map(reduction.apply, source.batches(together))
                yield from (batch for batch in batches if len(batch.rows))
            else:
                reason = f"one has {largest:,} rows, which are too many to draw again as a whole"
                yield from self._as_drawn(group, reason, f"Use groups of up to {_MAX_ROWS:,} rows.")

    def _as_drawn(self, group: np.ndarray, reason: str, remedy: str) -> Iterator[Batch]:
        chunks = np.bincount(np.unique([group, self._chunks], axis=1)[0]).max()
        warn(
            f"These groups span chunks that were drawn separately, and {reason}. So their "
            "intervals may be too narrow: little if their places are far apart, and by a factor "
            f"of about {chunks**0.5:.1f} at worst. {remedy}"
        )
        return super().batches(group)

    def _within_chunks(self, group: np.ndarray) -> bool:
        first = np.unique(group, return_index=True)[1]
        return bool((self._chunks == self._chunks[first][group]).all())

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_recipe": None}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = copy.copy(self)
        twin._values, twin._recipe = copy.deepcopy(self._values, memo), self._recipe
        return twin
