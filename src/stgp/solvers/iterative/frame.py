"""Choose the frame: the cells at which a field is conditioned on its readings."""

from typing import NamedTuple

import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.iterative.bases import (
    MARGIN,
    Basis,
    Single,
    choose_basis,
    coefficient_count,
    is_sparse,
)
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.iterative.tables import diameter_of
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.vecchia.neighbors import evaluate_kernel, speed_of

_MARGIN, _FADED = 48, 0.7  # Draws use that many times either side, and all that correlate as much.
_SCATTERED = 20_000  # New points that are conditioned directly, or as many as there are readings.
FEW_EXACT = 1000  # Noiseless values that leave no gap to bridge.
_MAX_CELLS = 60_000_000  # Of one draw on a calendar.
_SERIES = 5  # Times at one place.
_CHUNK = 100_000  # Rows, about.
_MAX_SERIES = 200  # New places that may join the stations.
# The time of a draw, in relative terms: for a cell that is solved for, a cell that is only drawn,
# a point off the calendar, and a place of such points.
_SOLVED, _DRAWN, _POINT, _PLACE = 5, 1, 40, 120
_PREFERRED = 3  # A calendar may take that much longer, since it is the more accurate.
_COMPILING = 40_000  # Likewise, the share of a draw in compiling the step to further places.


class Frame(NamedTuple):
    """Cells: nodes by ticks. On a calendar a node is a place. Otherwise it has a time too."""

    nodes: Points
    ticks: np.ndarray
    calendar: Calendar | None
    speed: float = 0.0  # The distance that counts like one unit of a node's time.
    series: bool = False  # Whether any of its new places has many times of its own.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.nodes.times), len(self.ticks)

    def locate(self, points: Points) -> tuple[np.ndarray, np.ndarray, Points]:
        """Return each point's node and moment, and the nodes with any further ones after them."""
        moment = np.zeros(len(points.times), int)
        if self.calendar is not None:
            moment = np.searchsorted(self.ticks, self.calendar.ticks(points.times))
            points = Points(points.coords, np.zeros(len(moment)))
        both = self.nodes.join(points)
        first, node = distinct_rows(np.column_stack(both))
        return node[len(self.nodes.times) :], moment, both.take(first)

    def basis(
        self, ticks: np.ndarray, nodes: Points, guide: Kernel | None
    ) -> tuple[Basis, np.ndarray]:
        if self.calendar is None or guide is None:
            return Single(), ticks
        return choose_basis(ticks, self.calendar.step, diameter_of(nodes.coords), guide)

    def nearest(self, ticks: np.ndarray) -> np.ndarray:
        """Return the moments that are nearest to any ticks."""
        return np.searchsorted((self.ticks[1:] + self.ticks[:-1]) / 2, ticks)


def relevant_readings(known: Points, new: Points, guide: Kernel | None) -> np.ndarray:
    """List the readings near enough in time to narrow the errors. The mean uses all of them."""
    times, (start, stop) = np.unique(known.times), (new.times.min(), new.times.max())
    if guide is None or len(times) <= 2 * _MARGIN:
        return np.arange(len(known.times))
    lags = np.linspace(0, np.ptp(times), 4096)
    covariance = evaluate_kernel(guide, np.zeros_like(lags), lags)
    reach = max(2 * lags[covariance >= _FADED * covariance[0]].max(), (stop - start) / 2)
    before, after = np.searchsorted(times, [start - reach, stop + reach])
    first, last = times[np.clip([before - _MARGIN, after + _MARGIN], 0, len(times) - 1)]
    return np.flatnonzero((first <= known.times) & (known.times <= last))


def choose_frame(
    known: Points,
    new: Points,
    guide: Kernel | None,
    calendar: Calendar | None,
    *,
    exact: bool,
    chunked: bool = False,
) -> Frame:
    """Take the calendar unless most of its cells are empty. Without a `guide`, time has no part.

    If the new points are to be `chunked`, they do not count as one grid.
    """
    speed, series, count = 0.0, False, len(known.times)
    if guide is not None and np.ptp(times := np.append(known.times, new.times)):
        series = np.bincount(distinct_rows(new.coords)[1]).max() >= _SERIES
        if calendar is not None:
            frame, cost = _on_calendar(known, new, calendar, chunked=chunked)
            places = len(distinct_rows(np.vstack([known.coords, new.coords]))[0])
            if cost <= _COMPILING + _PREFERRED * (_POINT * len(times) + _PLACE * places * series):
                return frame
        speed = speed_of(known if np.ptp(known.times) else known.join(new), guide)
    most = max(count, _SCATTERED)
    if speed:
        most = len(new.times)
    elif exact and count <= FEW_EXACT:
        most = 0
    both = known.join(new.take(np.random.default_rng(0).permutation(len(new.times))[:most]))
    nodes = both.take(distinct_rows(np.column_stack(both))[0])
    return Frame(nodes, np.zeros(1, int), None, speed, series)


def _on_calendar(
    known: Points, new: Points, calendar: Calendar, *, chunked: bool
) -> tuple[Frame, float]:
    """Choose which new places join the stations, and estimate the time of a draw.

    A few long series beside a large map do, so that the map stays short.
    """
    coords = np.vstack([known.coords, new.coords])
    first, site = distinct_rows(coords)
    stations, site = site[: len(known.times)].max() + 1, site[len(known.times) :]
    wanted, visits = calendar.ticks(new.times), np.bincount(site, minlength=len(first))
    ticks, options = np.union1d(calendar.ticks(known.times), wanted), []
    is_station = np.arange(len(first)) < stations
    long = visits > visits[stations:].max(initial=0) / 4
    for own in (is_station, is_station | long)[: 1 + (long[stations:].sum() <= _MAX_SERIES)]:
        others, days = np.flatnonzero(~own), np.unique(wanted[~own[site]])
        nodes, drawn = first[own], len(others) * coefficient_count(days)
        if chunked:  # Each place is drawn over its own period, and those of its chunk.
            drawn = 2 * len(site) + drawn * min(len(site), _CHUNK) // len(site)
        own_ticks = ticks
        if len(others) and not is_sparse(ticks):
            own_ticks = np.union1d(ticks, np.arange(days[0] - MARGIN, days[-1] + MARGIN + 1))
        solved = len(nodes) * coefficient_count(own_ticks)
        fits = solved <= _MAX_CELLS and (chunked or drawn <= _MAX_CELLS)
        cost = _SOLVED * solved + _DRAWN * drawn if fits else np.inf
        cost += _COMPILING * bool(len(others))
        options.append(
            (Frame(Points(coords[nodes], np.zeros(len(nodes))), own_ticks, calendar), cost)
        )
    return min(options, key=lambda option: option[1])
