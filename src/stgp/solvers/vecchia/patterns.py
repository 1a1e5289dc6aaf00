"""Find the work that a station network repeats: equal conditioning sets and equal separations."""

from typing import NamedTuple

import numpy as np

from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.cholesky import triangle

_MAX_OFFSETS = 2048  # Distinct time offsets within sets; beyond this, times are not a calendar.
_MAX_KEYS = 1 << 26  # Possible (place, place, lag) triples.
_BATCH = 4096


class PairTable(NamedTuple):
    """Distinct separations, and the entry for each element of each packed covariance matrix."""

    offsets: np.ndarray  # (dimension, separations)
    lag: np.ndarray
    entries: np.ndarray


def distinct_patterns(
    sites: np.ndarray, times: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group conditioning sets, (rows, m + 1), that differ only by a shift in time.

    Returns the first row with each pattern, and each row's pattern.
    """
    rows = np.arange(len(sites))
    if len(np.unique(sites[:, -1])) == len(rows):
        return rows, rows
    return distinct_rows(np.hstack([ticks(times)[0], 4 * sites.astype(np.int64) + kinds]))


def tabulate_pairs(coords: np.ndarray, sites: np.ndarray, times: np.ndarray) -> PairTable | None:
    """List the distinct (place, place, lag) triples within sets, if that saves most of the work."""
    if len(coords) ** 2 > _MAX_KEYS:
        return None
    counts, offsets = ticks(times)
    _, first, offset = np.unique(counts, return_index=True, return_inverse=True)
    if len(first) > _MAX_OFFSETS:
        return None
    counts, offsets = counts.ravel()[first], offsets.ravel()[first]
    _, first, lag_of = np.unique(
        np.abs(counts[:, None] - counts), return_index=True, return_inverse=True
    )
    lags = np.abs(offsets[:, None] - offsets).ravel()[first]

    rows, columns = triangle(sites.shape[1])
    batches = [slice(start, start + _BATCH) for start in range(0, len(sites), _BATCH)]
    index = np.empty((len(sites), len(rows)), np.int32)
    # Number the lags that occur, then the triples that occur, each through a look-up table.
    for batch in batches:
        index[batch] = lag_of[offset[batch][:, rows], offset[batch][:, columns]]
    lags = lags[_renumber(index, len(lags), batches)]
    shape = (len(lags), len(coords), len(coords))
    if np.prod(shape, dtype=float) > _MAX_KEYS:
        return None
    for batch in batches:
        one, other = sites[batch][:, rows], sites[batch][:, columns]
        pair = np.maximum(one, other) * len(coords) + np.minimum(one, other)
        index[batch] = index[batch] * len(coords) ** 2 + pair
    lag, one, other = np.unravel_index(_renumber(index, int(np.prod(shape)), batches), shape)
    if len(lag) > index.size / 2:
        return None
    return PairTable((coords[one] - coords[other]).T, lags[lag], index)


def ticks(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times relative to each set's last, as integers and as they are."""
    offsets = times[:, -1:] - times
    return np.rint(offsets / tick(times)).astype(np.int64), offsets


def tick(values: np.ndarray) -> float:
    """Return a step just above rounding error, so that 1/24 of a day is the same lag all year."""
    return float(2.0 ** (np.frexp(np.abs(values).max())[1] - 46))


def _renumber(keys: np.ndarray, size: int, batches: list[slice]) -> np.ndarray:
    """Replace keys below `size` by their rank, in place, and return the distinct keys."""
    seen = np.zeros(size, bool)
    for batch in batches:
        seen[keys[batch]] = True
    rank = np.cumsum(seen, dtype=np.int32) - 1
    for batch in batches:
        keys[batch] = rank[keys[batch]]
    return np.flatnonzero(seen)
