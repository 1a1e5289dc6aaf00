"""Predictive draws that are made when they are needed, a batch at a time."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from stgp._runtime import release_memory
from stgp._warnings import collected, warn
from stgp.data.checks import describe_rows
from stgp.data.extrapolation import (
    ExtrapolationWarning,
    describe_covariates,
    describe_extrapolation,
    describe_unusual_places,
)
from stgp.engine.keys import Keys
from stgp.engine.prediction import Predictor
from stgp.engine.runs import Draws, Tick, Values, in_strata, some_draws
from stgp.engine.stored import Common
from stgp.inference.progress import Progress
from stgp.inference.tasks import run_tasks
from stgp.results.batches import Batch
from stgp.solvers.points import distinct_rows, ranks_in_groups
from stgp.workflow.protocols import Form

_BATCH_CELLS = 30_000_000
_LONG_SERIES = 14  # From this many rows for each place, on average, the rows are long series.
# A chunk of series with over `_FEW_PLACES` spans at most `_WINDOWS` times its longest group.
_FEW_PLACES, _WINDOWS = 30, 4


class _Tile(NamedTuple):
    """The task of drawing one batch: some of the draws, at one chunk of rows."""

    part: np.ndarray  # The draws' numbers, rising.
    first: bool  # Whether it is the chunk's first part.
    rows: np.ndarray
    table: pd.DataFrame
    shared: Common | None
    keys: Keys


class _Drawer(NamedTuple):
    """All that a worker needs to draw at some rows."""

    form: Form
    draws: Draws
    typical: Values
    kind: str

    def predictor(self, table: pd.DataFrame) -> Predictor:
        return self.form.predictor(table, self.draws, self.typical, self.kind)

    def checked(self, table: pd.DataFrame, draw: Callable[[], np.ndarray]) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = draw()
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

    def tile(
        self, tile: _Tile, predictor: Predictor | None = None, tick: Tick = lambda values: None
    ) -> Batch:
        draws = some_draws(self.draws, tile.part)
        draw = (predictor or self.predictor(tile.table)).draw

        def by_values(count: int = 1) -> None:
            tick(count * len(tile.rows))

        values = self.checked(tile.table, lambda: draw(draws, tile.keys, by_values, tile.shared))
        return Batch(tile.part, tile.rows, values)


class Stream:
    """The draws at the rows of a table. The same seed and rows give the same batches again."""

    def __init__(
        self,
        form: Form,
        table: pd.DataFrame,
        draws: Draws,
        typical: Values,
        *,
        kind: str,
        key: jax.Array,
        progress: Progress,
        executor: Executor | None = None,
    ) -> None:
        self._form, self._draws, encoder = form, draws, form.encoder
        self._drawer = _Drawer(form, draws, typical, kind)
        self._progress, self._executor = progress, executor
        rows = form.check_rows(table, kind)
        self._table, merged = encoder.at_stations(table)
        if self._table is not table:
            with collected():  # Its warnings have been given.
                rows = form.check_rows(self._table, kind)
        self._keys = Keys.for_rows(key, encoder, rows)
        notes = describe_extrapolation(encoder, table.index, rows)
        notes += describe_covariates(encoder, table) + describe_unusual_places(encoder, table)
        for message in notes:
            warn(message, ExtrapolationWarning)
        for message in merged:
            warn(message)
        self._coords, self._times = rows.coords, rows.times
        self.shape = len(draws["coefficients"]), len(table)

    def whole(self) -> np.ndarray:
        """Draw all the rows jointly."""
        with self._progress.bar("Predicting", total=self.shape[0]) as bar:
            draw, given = self._drawer.predictor(self._table).draw, (self._draws, self._keys)
            return self._drawer.checked(self._table, lambda: draw(*given, bar.update, None))

    def batches(self, group: np.ndarray | None) -> Iterator[Batch]:
        """Yield the draws in batches, as `stgp.results.batches.Source` describes."""
        drawer, predictor = self._drawer, None
        with self._progress.bar("Predicting", total=math.prod(self.shape), unit="values") as bar:
            if self._executor is not None:
                for batch in run_tasks(drawer.tile, zip(self._tiles(group)), self._executor):
                    bar.update(batch.values.size)
                    yield batch
                return
            for tile in self._tiles(group):
                predictor = drawer.predictor(tile.table) if tile.first else predictor
                yield drawer.tile(tile, predictor, bar.update)
                release_memory()

    def _tiles(self, group: np.ndarray | None) -> Iterator[_Tile]:
        count, (first, place) = self.shape[0], distinct_rows(self._coords)
        limit = max(1, min(self._form.chunk_rows, _BATCH_CELLS // count))
        if group is None:  # A place's rows stay together as far as they fit.
            piece = ranks_in_groups(place, self._times) // limit
            group = np.unique(piece * len(first) + place, return_inverse=True)[1]
        places = self._form.chunk_places if len(place) >= _LONG_SERIES * len(first) else None
        chunks = _chunks(group, self._coords, self._times, place, limit, places)
        common = self._drawer.predictor(self._table).share(self._keys) if len(chunks) > 1 else None
        for number, rows in enumerate(chunks):
            table, step = self._table.iloc[rows], max(1, _BATCH_CELLS // len(rows))
            order = in_strata(self._draws, step, step)  # A part's draws may share a kernel.
            for start in range(0, count, step):
                part, keys = np.sort(order[start : start + step]), self._keys.fold_in(number)
                shared = None if common is None else common.take(part, rows)
                yield _Tile(part, start == 0, rows, table, shared, keys.fold_in(start))


def _chunks(
    group: np.ndarray,
    coords: np.ndarray,
    times: np.ndarray,
    place: np.ndarray,
    most_rows: int,
    most_places: int | None,
) -> list[np.ndarray]:
    """Cut the groups into compact chunks: in time while they follow each other, then in space."""
    sizes = np.bincount(group)
    *centre, moment = (np.bincount(group, axis) / sizes for axis in (*coords.T, times))
    length = np.sqrt(12 * np.bincount(group, (times - moment[group]) ** 2) / sizes)
    if most_places is not None:  # No cut can leave fewer than a group has.
        visits = np.unique(group * (place.max() + 1) + place) // (place.max() + 1)
        most_places = max(most_places, np.bincount(visits).max())
    chunks, pending = [], [np.arange(len(group))]
    while pending:
        rows = pending.pop()
        own, load = np.unique(group[rows]), len(rows) / most_rows
        if most_places is not None and (places := len(np.unique(place[rows]))) > _FEW_PLACES:
            load = max(
                load,
                places / most_places,
                np.ptp(moment[own]) / (_WINDOWS * length.max() or np.inf),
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
