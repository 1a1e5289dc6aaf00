"""Eligible sets: all the earlier points that could be among a point's m most correlated.

Candidates are listed by lag, then distance, then latest first, and that order breaks ties. One
candidate beats a later one, whatever the parameters, if its key is no larger. A candidate that
m others beat is not eligible.

For a kernel that falls in each lag the key is the distance h: section 4.2 of Datta et al. (2016).
Gneiting's kernel does not: far away, it first rises with the lag u. But it is a falling function
of u times one of ``h / psi(u)**(interaction / 2)``, and that divisor grows no faster than u. So
there the key is the speed h / u.
"""

from typing import NamedTuple

import numpy as np

from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.patterns import ticks

_BATCH = 96  # Candidates that are compared pair by pair at once.
_MAX_ENTRIES = 30_000_000  # Patterns times the largest set; each entry takes about 100 bytes.


class Eligible(NamedTuple):
    """The eligible sets of ordered points. Those that differ by a shift in time are one pattern."""

    offsets: np.ndarray  # (patterns, size): how many rows earlier each candidate is; 0 pads.
    first: np.ndarray  # (patterns,): a point that has the pattern.
    pattern: np.ndarray  # (points,)


def eligible_sets(points: Points, count: int, *, by_speed: bool) -> Eligible:
    """Find the eligible sets of ordered points, for conditioning sets of size `count`."""
    site = distinct_rows(points.coords)[1]
    # Nothing can beat `count` earlier points at the very same place, so the search ends there.
    by_site = np.argsort(site, kind="stable")
    oldest = np.zeros(len(site), int)
    same = site[by_site[count:]] == site[by_site[:-count]]
    oldest[by_site[count:]] = np.where(same, by_site[:-count], 0)
    first, pattern = _patterns(site, points.times, count)
    found = []
    for row in first:
        past = slice(oldest[row], row)
        offsets = (points.coords[past] - points.coords[row])[::-1]
        distance = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        lag = points.times[row] - points.times[past][::-1]
        found.append(1 + _unbeaten(distance, lag, count, by_speed))
        if len(first) * len(found[-1]) > _MAX_ENTRIES:
            raise ValueError(
                f"Adaptive neighbours would need too much memory: {len(first):,} points have up "
                f"to {len(found[-1]):,} candidates each. Use neighbor_sets='auto', or for stations "
                "with gaps, latent=True, whose full grid repeats its sets."
            )
    padded = np.zeros((len(first), max(count, *map(len, found))), np.int32)
    for target, members in zip(padded, found, strict=True):
        target[: len(members)] = members
    return Eligible(padded, first, pattern)


def _patterns(site: np.ndarray, times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """On a full grid, times whose last `count` lags are equal have equal eligible sets."""
    rows, calendar, size = np.arange(len(site)), np.unique(times), site.max() + 1
    grid = np.tile(np.arange(size), len(calendar)), np.repeat(calendar, size)
    if not (np.array_equal(site, grid[0]) and np.array_equal(times, grid[1])):
        return rows, rows
    window = np.arange(len(calendar))[:, None] + np.arange(-count, 1)
    first, kind = distinct_rows(np.where(window < 0, -1, ticks(calendar[window.clip(0)])[0]))
    return (first[:, None] * size + np.arange(size)).ravel(), kind[rows // size] * size + site


def _unbeaten(distance: np.ndarray, lag: np.ndarray, count: int, by_speed: bool) -> np.ndarray:
    """List the eligible candidates in the order that breaks ties. `lag` never decreases."""
    if not by_speed:
        return _few_smaller_before(distance, distance, lag, count)
    now = int(np.searchsorted(lag, 0, side="right"))
    present = np.argsort(distance[:now], kind="stable")[:count]
    past = _few_smaller_before(distance[now:] / lag[now:], distance[now:], lag[now:], count)
    return np.concatenate([present, now + past])


def _few_smaller_before(
    key: np.ndarray, distance: np.ndarray, lag: np.ndarray, count: int
) -> np.ndarray:
    # A quick sieve, over runs of doubling length, leaves few enough to compare pair by pair.
    stop = 2 * count
    kept = np.arange(min(stop, len(key)))
    while stop < len(key):
        bar = np.partition(key[kept], count - 1)[count - 1]
        kept = np.concatenate([kept, stop + np.flatnonzero(key[stop : 2 * stop] <= bar)])
        stop *= 2
    kept = kept[np.lexsort((distance[kept], lag[kept]))]
    smallest, eligible = np.empty(0), [np.zeros(0, bool)]
    for start in range(0, len(kept), _BATCH):
        batch = key[kept[start : start + _BATCH]]
        beaten = np.tril(batch <= batch[:, None], -1).sum(axis=1)
        eligible.append(beaten + np.searchsorted(smallest, batch, side="right") < count)
        smallest = np.sort(np.append(smallest, batch))[:count]
    return kept[np.concatenate(eligible)]
