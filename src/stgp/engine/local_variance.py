"""How much of the differences between neighbouring stations belongs to each station alone.

Simultaneous readings at nearby stations are given a variogram that rises in a line, plus a local
variance at each station. Their contrasts know nothing of what the whole area shares, so no model
in time is needed. The likelihoods of the neighbourhoods are multiplied, though they overlap.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from stgp.solvers.points import Points, distinct_rows

FEWEST, _MOST = 5, 9  # Stations in a neighbourhood.
_MAX_ROWS = 150_000
_STEPS = 25
_PRIOR_READINGS = 10.0  # A station's variance is drawn towards the others' as if by so many.


class Neighborhoods(NamedTuple):
    """The distinct sets of stations that report together, and their readings' contrasts."""

    stations: np.ndarray  # (sets, size)
    counts: np.ndarray  # (sets,)
    squares: np.ndarray  # (sets, size, size), summed over the times.
    distances: np.ndarray  # (sets, size, size), over their mean.

    @classmethod
    def of(
        cls, coords: np.ndarray, station: np.ndarray, moment: np.ndarray, values: np.ndarray
    ) -> "Neighborhoods | None":
        """Join each row to the nearest that share its `moment`, if most have enough of those."""
        sharing = np.bincount(moment)[moment]
        if not len(moment) or np.median(sharing) < FEWEST or not np.ptp(coords, axis=0).any():
            return None
        size = int(np.clip(np.quantile(sharing, 0.25), FEWEST, _MOST))
        centers = np.flatnonzero(sharing >= size)
        centers = centers[:: 1 + len(centers) // _MAX_ROWS]
        placed = np.column_stack([coords, 2 * np.ptp(coords, axis=0).sum() * moment])
        rows = KDTree(placed).query(placed[centers], size)[1]
        rows = np.take_along_axis(rows, np.argsort(station[rows], axis=1), axis=1)
        first, kind = distinct_rows(station[rows])
        adding = csr_array((np.ones(len(rows)), (kind, np.arange(len(rows)))))
        contrasts = values[rows] - values[rows].mean(axis=1, keepdims=True)
        squares = np.stack([adding @ (contrasts * one[:, None]) for one in contrasts.T], axis=1)
        places = coords[rows[first]]
        distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        distances /= distances.mean() or 1.0
        return cls(station[rows[first]], np.bincount(kind), squares, distances)

    @property
    def variance(self) -> float:
        """The variance of the readings within a neighbourhood."""
        size = self.stations.shape[1]
        return float(np.einsum("sii", self.squares).sum() / self.counts.sum() / (size - 1))

    def local_variances(self, group: np.ndarray) -> np.ndarray:
        """Estimate one for each `group` of stations, by multiplicative steps up the likelihood."""
        size, member = self.stations.shape[1], group[self.stations]
        basis, start = helmert(size), self.variance / 2 + 1e-100
        local, slope = np.full(group.max() + 1, start), start

        def totals(matrices: np.ndarray) -> np.ndarray:
            diagonals = np.einsum("sii->si", matrices).ravel()
            return local * np.bincount(member.ravel(), diagonals, len(local)) / size

        for _ in range(_STEPS):
            covariance = (local[member, None] + 1e-9 * start) * np.eye(size)
            covariance -= slope * self.distances
            precision = basis.T @ np.linalg.inv(basis @ covariance @ basis.T) @ basis
            seen = precision @ self.squares @ precision
            expected = self.counts[:, None, None] * precision
            usual = np.exp(np.log(local + 1e-200).mean())
            pull = _PRIOR_READINGS * (len(local) > 1)
            rise = totals(seen) + pull * usual / (local + 1e-200)
            local = local * rise / (totals(expected) + pull + 1e-200)
            slope *= np.sum(seen * self.distances) / (np.sum(expected * self.distances) - 1e-200)
        return local


def anomalies(station: np.ndarray, moment: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Subtract station intercepts, fitted with a common trend since records differ in period."""
    intercepts = np.zeros(station.max() + 1)
    for _ in range(10):
        shared = np.bincount(moment, values - intercepts[station]) / np.bincount(moment)
        intercepts = np.bincount(station, values - shared[moment]) / np.bincount(station)
    return values - intercepts[station]


def persistent_share(points: Points, station: np.ndarray, values: np.ndarray) -> float:
    """Return the share of the variance among neighbours that is local and persistent.

    The local variances of the sum and of the difference of two readings in a row differ by four
    times their local covariance. Noise that is independent from time to time adds nothing to that.
    """
    order = np.lexsort((points.times, station))
    follows = (np.diff(station[order]) == 0) & (np.diff(points.times[order]) > 0)
    early, late = order[:-1][follows], order[1:][follows]
    if not len(late):
        return 0.0
    moment = distinct_rows(np.column_stack([points.times[early], points.times[late]]))[1]
    pairs = [
        Neighborhoods.of(points.coords[late], station[late], moment, values[late] + values_before)
        for values_before in (values[early], -values[early])
    ]
    if pairs[0] is None or pairs[1] is None:
        return 0.0
    alike = np.zeros(station.max() + 1, int)
    covariance = pairs[0].local_variances(alike)[0] - pairs[1].local_variances(alike)[0]
    return float(covariance / (pairs[0].variance + pairs[1].variance + 1e-200))
