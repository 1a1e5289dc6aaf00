"""Predictive draws that are made when they are needed, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import jax
import numpy as np
import pandas as pd

from stgp._runtime import release_memory
from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.extrapolation import (
    ExtrapolationWarning,
    describe_covariates,
    describe_extrapolation,
)
from stgp.inference.progress import Progress
from stgp.inference.tasks import run_tasks
from stgp.models.keys import Keys
from stgp.models.runs import in_strata, some_draws
from stgp.results.blocks import Block
from stgp.solvers.points import distinct_rows, ranks_in_groups

if TYPE_CHECKING:
    from stgp.models.trained import Trained

SHARED = "_shared"
"""Among the draws: their part of what the chunks have in common."""

_BLOCK_CELLS = 30_000_000
_LONG_SERIES = 14  # Rows for each site, on average.
_FEW_SITES, _WINDOWS = 30, 4  # With more sites, a chunk of series spans at most that many windows.


class Shared(Protocol):
    """Draws that the chunks have in common."""

    def take(self, part: np.ndarray, rows: np.ndarray) -> Self:
        """Keep what some of the draws need at some of the rows."""


class _Drawer(NamedTuple):
    """All that a worker needs to draw at some rows."""

    trained: Trained
    draws: Mapping[str, Any]
    typical: Mapping[str, float]
    kind: str

    @property
    def noisy(self) -> bool:
        """Whether the values depend on the size of the errors."""
        transformed = self.trained.model._transform is not None
        return self.kind == "response" or (self.kind == "mean" and transformed)

    def plan(self, table: pd.DataFrame) -> Any:
        new = self.trained.new_rows(table, noisy=self.noisy)
        return self.trained.plan(new, self.draws, self.typical)

    def draw(self, table: pd.DataFrame, new: Any, draws: Any, keys: Keys, tick: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = self.trained.draw(new, draws, self.typical, self.kind, keys, tick)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            no_mean = " If the readings' distribution has no mean, use kind='response'."
            raise ValueError(
                f"The draws are not finite in {describe_rows(table.index, bad)}. Check that their "
                "covariates are in the units of the training data, and that the kernel is "
                "positive definite; a very smooth one can be singular at points this close."
                + no_mean
                * (self.kind == "mean")
            )
        return values

    def tile(self, tile: _Tile, new: Any = None, tick: Any = lambda values: None) -> Block:
        draws = some_draws(self.draws, tile.part) | tile.shared
        new = self.plan(tile.table) if new is None else new
        values = self.draw(tile.table, new, draws, tile.keys, lambda n=1: tick(n * len(tile.rows)))
        return Block(tile.part, tile.rows, values)


class _Tile(NamedTuple):
    """Some of the draws, at one chunk of rows."""

    part: np.ndarray  # The draws' numbers, rising.
    first: bool  # Whether it is the chunk's first part.
    rows: np.ndarray
    table: pd.DataFrame
    shared: dict[str, Shared]
    keys: Keys


class Stream:
    """The draws at the rows of a table. The same seed and rows give the same blocks again."""

    def __init__(
        self,
        trained: Trained,
        table: pd.DataFrame,
        draws: Mapping[str, Any],
        typical: Mapping[str, float],
        *,
        kind: str,
        key: jax.Array,
        progress: Progress,
        executor: Executor | None = None,
    ) -> None:
        self._trained, self._draws = trained, draws
        self._drawer = _Drawer(trained, draws, typical, kind)
        self._progress, self._executor = progress, executor
        rows = trained.check_rows(table, noisy=self._drawer.noisy)
        trained.check_kind(kind)
        self._table, merged = trained.encoder.at_stations(table)
        if self._table is not table:
            rows = trained.check_rows(self._table, noisy=self._drawer.noisy)
        self._keys = Keys.for_rows(key, trained.encoder, rows)
        notes = describe_extrapolation(trained.encoder, table.index, rows)
        for message in notes + describe_covariates(trained.encoder, table):
            warn(message, ExtrapolationWarning)
        for message in merged:
            warn(message)
        self._rows, self._coords, self._times = rows, rows.coords, rows.times
        self.shape = len(draws["coefficients"]), len(table)

    def whole(self) -> np.ndarray:
        """Draw all the rows jointly."""
        with self._progress.bar("Predicting", total=self.shape[0]) as bar:
            new = self._drawer.plan(self._table)
            return self._drawer.draw(self._table, new, self._draws, self._keys, bar.update)

    def blocks(self, group: np.ndarray | None) -> Iterator[Block]:
        """Yield blocks that split no group, or with None, blocks that have all the draws."""
        drawer, new = self._drawer, None
        with self._progress.bar("Predicting", total=math.prod(self.shape), unit="values") as bar:
            if self._executor is not None:
                for block in run_tasks(drawer.tile, zip(self._tiles(group)), self._executor):
                    bar.update(block.values.size)
                    yield block
                return
            for tile in self._tiles(group):
                new = drawer.plan(tile.table) if tile.first else new
                yield drawer.tile(tile, new, bar.update)
                release_memory()

    def _tiles(self, group: np.ndarray | None) -> Iterator[_Tile]:
        count, (first, site) = self.shape[0], distinct_rows(self._coords)
        limit = max(1, min(self._trained.chunk_rows, _BLOCK_CELLS // count))
        if group is None:  # A site's rows stay together as far as they fit.
            piece = ranks_in_groups(site, self._times) // limit
            group = np.unique(piece * len(first) + site, return_inverse=True)[1]
        sites = self._trained.chunk_sites if len(site) >= _LONG_SERIES * len(first) else None
        chunks = _chunks(group, self._coords, self._times, site, limit, sites)
        common, typical = None, self._drawer.typical
        if len(chunks) > 1:
            common = self._trained.share(self._rows, self._draws, typical, self._keys)
        for number, rows in enumerate(chunks):
            table, step = self._table.iloc[rows], max(1, _BLOCK_CELLS // len(rows))
            order = in_strata(self._draws, step, step)  # A part's draws may share a kernel.
            for start in range(0, count, step):
                part, keys = np.sort(order[start : start + step]), self._keys.fold_in(number)
                shared = {} if common is None else {SHARED: common.take(part, rows)}
                yield _Tile(part, start == 0, rows, table, shared, keys.fold_in(start))


def _chunks(
    group: np.ndarray,
    coords: np.ndarray,
    times: np.ndarray,
    site: np.ndarray,
    most_rows: int,
    most_sites: int | None,
) -> list[np.ndarray]:
    """Cut the groups into compact chunks: in time while they follow each other, then in space."""
    sizes = np.bincount(group)
    *centre, moment = (np.bincount(group, axis) / sizes for axis in (*coords.T, times))
    length = np.sqrt(12 * np.bincount(group, (times - moment[group]) ** 2) / sizes)
    if most_sites is not None:  # No cut can leave fewer than a group has.
        visits = np.unique(group * (site.max() + 1) + site) // (site.max() + 1)
        most_sites = max(most_sites, np.bincount(visits).max())
    chunks, pending = [], [np.arange(len(group))]
    while pending:
        rows = pending.pop()
        own, load = np.unique(group[rows]), len(rows) / most_rows
        if most_sites is not None and (sites := len(np.unique(site[rows]))) > _FEW_SITES:
            load = max(
                load, sites / most_sites, np.ptp(moment[own]) / (_WINDOWS * length.max() or np.inf)
            )
        if load <= 1 or len(own) == 1:
            chunks.append(rows)
            continue
        along = max((axis[own] for axis in centre), key=np.ptp)
        own = own[np.argsort(along, kind="stable")]
        if np.ptp(moment[own]) > np.median(length[own]) / 2:
            own = own[np.argsort(moment[own], kind="stable")]
        share = np.ceil(load) // 2 / np.ceil(load)
        cut = np.searchsorted(np.cumsum(sizes[own]), share * len(rows), side="right")
        early = np.isin(group[rows], own[: np.clip(cut, 1, len(own) - 1)])
        pending += [rows[~early], rows[early]]
    return chunks
