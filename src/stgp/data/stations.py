"""Find the places that are one station, because their coordinates differ only by rounding.

Two places match if one has fewer decimals and is the other rounded or cut off to those, or if they
are equal as 32-bit floats. Rounded places still stay apart if they have readings at the same times.
Any places stay apart if they lie so densely that as many would match by chance, as on a grid or
along a vehicle's track.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.special import gammainc

from stgp.data.checks import describe_labels
from stgp.data.space import Space, distinct

_MAX_STATIONS = 50_000  # More places are pixels or tracks.
_FINEST = 9  # Decimals.
_NOISE = 1e-13  # The relative error of floating-point arithmetic, which gets no warning.
_NEIGHBORS = 5  # The neighbours from which the density of places is estimated.
_CHANCE = 0.01  # Matches that are likelier than this by chance are not merged.
_OVERLAP = 0.2  # The share of its times that a station may have in both of two archives.


class _Places(NamedTuple):
    """Distinct places (n, 2), and how finely each coordinate is written."""

    written: np.ndarray
    points: np.ndarray  # With longitudes on one side of the date line.
    unit: np.ndarray  # Its last decimal place, or 0.
    single: np.ndarray  # The spacing of 32-bit floats there.
    is_single: np.ndarray


class _Records:
    """The times at which each place in some pairs has rows."""

    def __init__(self, pairs: np.ndarray, place: np.ndarray, times: np.ndarray | None) -> None:
        self.rows, self._times = np.bincount(place), None
        if times is not None:
            own = np.isin(place, pairs)
            self._times = {key: set(at) for key, at in pd.Series(times[own]).groupby(place[own])}

    def take_turns(self, one: int, other: int) -> bool:
        """Whether two places seldom report at the same time. Without times, one needs two rows."""
        if self._times is None:
            return bool(max(self.rows[one], self.rows[other]) > 1)
        first, second = (self._times.get(place, set()) for place in (one, other))
        return len(first & second) <= _OVERLAP * min(len(first), len(second))


def merge_stations(
    space: Space, table: pd.DataFrame, times: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Give all of a station's rows its most precise coordinates. Return those, and any warning."""
    values = space.read(table)
    written, place = distinct(values)
    if len(written) == len(values) or len(written) > _MAX_STATIONS:
        return values, []
    places = _describe(written, space)
    coarsest = _coarsest(places, space)
    same, pairs = _same(places, places, coarsest), _rounded(places, places, coarsest)
    station = _join(same, pairs, _Records(pairs, place, times))
    one, other = places.unit.sum(axis=1)[same].T
    is_rounded = np.isin(np.arange(len(written)), [*pairs[:, 0], *same[one > other, 0]])
    order = np.lexsort((-np.bincount(place), places.is_single.sum(axis=1), is_rounded, station))
    finest = order[np.unique(station[order], return_index=True)[1]]
    merged = written[finest[station[place]]]
    return merged, _note(space, table.index, values, merged, "another row's")


def match_stations(
    space: Space, fitted: pd.DataFrame, table: pd.DataFrame, times: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Give new rows the coordinates of any fitted station that they match. Add any warning."""
    values, known = space.read(table), distinct(space.read(fitted))[0]
    if len(known) > _MAX_STATIONS:
        return values, []
    written, place = distinct(np.vstack([known, values]))  # The fitted ones come first.
    if len(written) == len(known):
        return values, []
    old, new = _describe(known, space), _describe(written[len(known) :], space)
    coarsest, place = _coarsest(old, space), place[len(known) :]
    shift = np.array([len(known), 0])
    same, pairs = (
        np.vstack([_nearest(find(new, old, coarsest)), _nearest(find(old, new, coarsest))[:, ::-1]])
        + shift
        for find in (_same, _rounded)
    )
    records = _Records(pairs, place, np.zeros(len(place)) if times is None else times)
    apart = np.array([records.take_turns(one, other) for one, other in pairs], bool)
    pairs = np.vstack([same, pairs[apart]])
    station = np.arange(len(written))
    station[pairs[::-1, 0]] = pairs[::-1, 1]
    matched = written[station[place]]
    return matched, _note(space, table.index, values, matched, "a fitted station's")


def _describe(written: np.ndarray, space: Space) -> _Places:
    with np.errstate(over="ignore"):
        short = written.astype(np.float32)
        is_single, unit = short == written, np.zeros_like(written)
        for decimals in range(_FINEST, -1, -1):
            rounded = written.round(decimals)
            fits = np.abs(rounded - written) <= _NOISE * np.abs(written)
            unit[fits | (is_single & (rounded.astype(np.float32) == short))] = 10.0**-decimals
    points = written.copy()
    if space.lonlat:
        points[:, 0] -= 360 * (points[:, 0] > 180)
    return _Places(written, points, unit, np.abs(np.spacing(short)).astype(float), is_single)


def _coarsest(places: _Places, space: Space) -> float:
    """Return the coarsest rounding that still leaves a place where it was."""
    return 0.01 if space.lonlat else float(np.ptp(places.points, axis=0).max()) / 200


def _same(coarse: _Places, fine: _Places, coarsest: float) -> np.ndarray:
    """Return the pairs (k, 2) of one of `coarse` and one of `fine` that are equal in 32 bits."""
    rank = 2 if coarse is fine else 1  # A place is nearest to itself.
    tree = KDTree(fine.points)
    nearest = tree.query(coarse.points, [rank], p=np.inf)[1][:, 0]
    own = np.flatnonzero(nearest < len(fine.points))
    twin = nearest[own]
    written = coarse.written[own]
    cell = coarse.single[own]
    gap = coarse.points[own] - fine.points[twin]
    noise = _NOISE * np.maximum(np.abs(written), coarsest)
    in_one_cell = np.abs(gap + (written.astype(np.float32) - written)) <= cell / 2
    equal = (np.abs(gap) <= noise).all(axis=1)
    close = (in_one_cell & (cell <= coarsest / 10)).all(axis=1) & ~equal
    if close.any() and _is_chance(close.sum(), cell[close].prod(axis=1).max(), coarse.points, tree):
        close[:] = False
    return np.column_stack([own, twin])[equal | close]


def _rounded(coarse: _Places, fine: _Places, coarsest: float) -> np.ndarray:
    """Return the pairs in which one of `coarse` is one of `fine` rounded, the closest first."""
    units = [unit for unit in 10.0 ** np.arange(1 - _FINEST, 1) if unit <= coarsest * (1 + 1e-9)]
    return np.vstack([np.zeros((0, 2), int), *(_rounded_to(unit, coarse, fine) for unit in units)])


def _rounded_to(unit: float, coarse: _Places, fine: _Places) -> np.ndarray:
    """Return the pairs that rounding to one decimal place explains, unless chance does too."""
    short = np.flatnonzero(coarse.unit.max(axis=1) > unit / 2)
    long = np.flatnonzero(fine.unit.min(axis=1) < unit / 2)
    none = np.zeros((0, 2), int)
    if not (len(short) and len(long)):
        return none
    tree, own = KDTree(fine.points[long]), coarse.points[short]
    slack = np.minimum(coarse.single[short] / 2, unit) + unit * 1e-6
    step = np.minimum(coarse.unit[short], unit)
    pairs = [none]
    for nearest in tree.query(own, [1, 2, 3], p=np.inf, distance_upper_bound=2 * unit)[1].T:
        rows = np.flatnonzero(nearest < len(long))
        candidate = long[nearest[rows]]
        outward = np.where(coarse.written[short[rows]] < 0, -1, 1)
        lost, last, loose = (fine.points[candidate] - own[rows]) * outward, step[rows], slack[rows]
        rounded = (np.abs(lost) <= last / 2 + loose).all(axis=1)
        cut_off = ((lost >= -loose) & (lost < np.maximum(0.999 * last, loose))).all(axis=1)
        fits = (rounded | cut_off) & lost.any(axis=1)
        pairs.append(np.column_stack([short[rows], candidate])[fits])
    found = np.vstack(pairs)
    count, area = len(_nearest(found)), 2 * unit**2  # Rounding and cutting off cover two cells.
    return found if count and not _is_chance(count, area, own, tree) else none


def _nearest(pairs: np.ndarray) -> np.ndarray:
    """Keep each coarse place's first pair."""
    return pairs[np.sort(np.unique(pairs[:, 0], return_index=True)[1])]


def _is_chance(found: int, area: float, places: np.ndarray, others: KDTree) -> bool:
    """Whether as many `places` would have one of the `others` in a cell of that area anyway."""
    expected = area * max(_density(others, places), _density(KDTree(places), others.data))
    return bool(found < 3 * expected or gammainc(found, expected) > _CHANCE)


def _density(tree: KDTree, at: np.ndarray) -> float:
    """Estimate how many of a tree's points there are in a unit of area, summed over places."""
    return np.sum((_NEIGHBORS - 1) / (np.pi * tree.query(at, [_NEIGHBORS])[0] ** 2))


def _join(same: np.ndarray, pairs: np.ndarray, records: _Records) -> np.ndarray:
    """Number each place's station. Two places that report at the same times are not joined."""
    stations = DisjointSet(range(len(records.rows)))
    for one, other in same:
        stations.merge(one, other)
    for one, other in pairs:
        members = itertools.product(stations.subset(one), stations.subset(other))
        if all(records.take_turns(*pair) for pair in members):
            stations.merge(one, other)
    return np.unique([stations[place] for place in stations], return_inverse=True)[1]


def _note(
    space: Space, index: pd.Index, before: np.ndarray, after: np.ndarray, whose: str
) -> list[str]:
    change = np.abs(after - before)
    if space.lonlat:
        change[:, 0] = np.minimum(change[:, 0], np.abs(change[:, 0] - 360))
    if not (moved := (change > 10 * _NOISE * np.maximum(np.abs(before), 1)).any(axis=1)).any():
        return []
    old, new = (tuple(values[moved.argmax()].tolist()) for values in (before, after))
    return [
        f"Columns {space.columns} differ only by rounding from {whose} in "
        f"{describe_labels(index, moved)}, which were merged with it: {old} is "
        f"taken for the station at {new}. If they are distinct monitors, give the shorter "
        "coordinates one more digit, other than 0."
    ]
