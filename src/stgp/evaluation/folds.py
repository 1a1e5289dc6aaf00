"""Divide training rows into folds."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stgp.data.checks import require_columns
from stgp.data.space import lonlat_to_km
from stgp.inference.options import check_whole
from stgp.workflow.trained import Trained

SCHEMES = ("rows", "stations", "blocks", "days", "outages", "forecast")
_OF_RUNS = SCHEMES[3:]


def split(
    trained: Trained, data: pd.DataFrame, by: str, folds: int | None, run: int, seed: int
) -> Iterator[tuple[Hashable, np.ndarray, np.ndarray]]:
    """Yield each fold's label, its rows to score, and all the rows to hide.

    `data` holds the training rows. A reading with several rows is hidden whole.
    """
    reading, _, scored = trained.form.grouping
    rows, rng = trained.encoder.training_rows(), np.random.default_rng(seed)
    check_whole("run", run, 1)
    if by not in SCHEMES:
        if by not in data:
            raise ValueError(f"by must be one of {SCHEMES} or a column of labels, not {by!r}.")
        require_columns(data, [by])
        fold, labels = pd.factorize(data[by], sort=True)
    else:
        if by in _OF_RUNS and trained.encoder.clock is None:
            raise ValueError(f"by={by!r} needs a model with a time. Use 'rows' or 'blocks'.")
        places = trained.encoder.space.read(trained.encoder.table)  # Models' projections differ.
        places = lonlat_to_km(places, dimension=2) if trained.encoder.space.lonlat else places
        stations, station = np.unique(places, axis=0, return_inverse=True)
        moment = np.unique(rows.times, return_inverse=True)[1]
        is_late = np.ones(len(station), bool)
        unit = {"rows": np.arange(len(station)), "stations": station, "blocks": station}.get(by)
        if by == "outages":
            unit, scored = station, scored & (is_late := _last_runs(station, moment, run))
        if by == "days":  # Each station's runs start on days of their own.
            unit = (
                station * (moment.max() + 2)
                + (moment + rng.integers(run, size=len(stations))[station]) // run
            )
        elif by == "forecast":  # Runs are counted back from the end. The first is never scored.
            unit = (moment.max() - moment) // run
        assert unit is not None
        units = np.unique(unit[scored])
        units = units[:-1] if by == "forecast" else units
        count = len(units) if folds is None else folds
        if not 2 <= count <= len(units):
            raise ValueError(
                f"by={by!r} gives {len(units):,} parts, which cannot make {count} folds. Use from "
                f"2 folds to one for each part{', or a shorter run' * (by in _OF_RUNS)}."
            )
        of_unit, labels = np.full(unit.max() + 1, -1), pd.RangeIndex(count)
        if by == "forecast":
            of_unit[units[:count]] = labels[::-1]
        elif by == "blocks":
            nearest = KDTree(stations[units]).query(stations)[1]
            of_unit = _spatial_blocks(stations[units], count)[nearest]
        else:
            of_unit[rng.permutation(units)] = np.arange(len(units)) % count
        fold = np.where(is_late, of_unit[unit], -1)
    present = np.unique(fold[scored & (fold >= 0)])
    if len(present) < 2:
        raise ValueError(f"Column {by!r} gives the readings fewer than two folds. Label more.")
    for index in present:
        hidden = fold == index
        if by == "forecast":
            hidden = rows.times >= rows.times[hidden].min()
        yield labels[index], scored & (fold == index), np.isin(reading, reading[hidden])


def _last_runs(station: np.ndarray, moment: np.ndarray, run: int) -> np.ndarray:
    """Mark each station's last `run` times, if it has earlier ones to keep."""
    ranks = pd.Series(moment).groupby(station).rank(method="dense", ascending=False)
    return ((ranks <= run) & (ranks.groupby(station).transform("max") > run)).to_numpy()


def _spatial_blocks(stations: np.ndarray, count: int) -> np.ndarray:
    """Cut stations into compact spatial blocks of about equal size, across the longest side."""
    block = np.zeros(len(stations), int)
    if count > 1:
        order = np.argsort(max(stations.T, key=np.ptp), kind="stable")
        early, late = np.split(order, [len(stations) * (count // 2) // count])
        block[early] = _spatial_blocks(stations[early], count // 2)
        block[late] = count // 2 + _spatial_blocks(stations[late], count - count // 2)
    return block
