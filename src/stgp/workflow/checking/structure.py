"""Look for what the model leaves out: correlation, cycles, and slopes that differ by scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads scipy.stats, which is slow, only when a check runs.
from scipy.spatial import KDTree

from stgp.data.formula.special import Smooth
from stgp.data.term_values import smooth_inputs
from stgp.results.check import FAILED, PASSED, SKIPPED, Finding
from stgp.solvers.points import measure
from stgp.workflow.checking.residuals import ALPHA, Layout, Residuals, mean_by, p_values
from stgp.workflow.joined import Joined

_CORRELATION, _CYCLE_SHARE = 0.1, 0.01  # The smallest faults that matter.
_FEWEST_PAIRS, _FEWEST_STATIONS, _MOST_STATIONS = 30, 5, 2000
_SLOPE_ERROR = 0.2  # The error that a slope makes between stations, in sds of the residuals.
_CALENDAR = {
    1.0: ("daily", "hour, cyclic=24"),
    7.0: ("weekly", "day_of_week, cyclic=7"),
    365.25: ("yearly", "day_of_year, cyclic=365.25"),
}
_PERIODS = (1.0, 7.0, 12.0, 24.0, 52.18, 168.0, 365.25)  # For times that are numbers.


class Scores(NamedTuple):
    """What a score test of a further column c needs: its estimate is `c'scores / c'solve(c)`."""

    scores: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]
    variance: float  # The variance that the formula leaves unexplained.


def correlation(residuals: Residuals, layout: Layout) -> Finding:
    pairs = {k: v for k, v in _pairs(layout).items() if len(v[0]) >= _FEWEST_PAIRS}
    if not pairs:
        return Finding("correlation", SKIPPED, "There are too few pairs of readings.")
    z = residuals.z
    products = [[row[one] @ row[other] / len(one) for one, other in pairs.values()] for row in z]
    found = np.array(products) / np.mean(z**2, axis=1, keepdims=True)
    gaps = found[0] - found[1:].mean(axis=0)
    left = (p_values(found) < ALPHA / len(pairs)) & (np.abs(gaps) > _CORRELATION)
    at = np.abs(gaps * left if left.any() else gaps).argmax()
    text = (
        f"Residuals {list(pairs)[at]} have a correlation of {found[0, at]:z.2f}, where the model "
        f"expects {found[1:, at].mean():z.2f}."
    )
    remedy = "Add a process or a second kernel of another range, or change its smoothness."
    return Finding("correlation", *((FAILED, text, remedy) if left.any() else (PASSED, text)))


def _pairs(layout: Layout) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    coords, times = layout.points
    moment = np.unique(times, return_inverse=True)[1]
    moment += layout.pollutant * (moment.max() + 1)
    apart = (
        2 * np.linalg.norm(np.ptp(coords, axis=0)) + 1
    )  # Other times lie further than any place.
    spread = np.column_stack([coords, apart * moment])
    nearest = KDTree(spread).query(spread, 2)[1]
    other = np.where(nearest[:, 0] == np.arange(len(times)), nearest[:, 1], nearest[:, 0])
    together = np.flatnonzero(moment[other] == moment)
    found = {"at nearest places": (together, other[together])}
    if layout.is_network:
        step = measure(layout.points).step
        ticks = np.round(times / step)
        cells = pd.Series(np.arange(len(times)), [layout.station, ticks])
        cells = cells[~cells.index.duplicated()]
        for lag in (1, 2, 3, 7, 24):
            later = cells.index.get_indexer(
                pd.MultiIndex.from_arrays([layout.station, ticks + lag])
            )
            name = f"{lag} step{'s' * (lag > 1)} apart at one station"
            found[name] = np.flatnonzero(later >= 0), cells.to_numpy()[later[later >= 0]]
    return found


def cycles(joined: Joined, given: Scores, layout: Layout) -> Finding:
    if (clock := joined.encoder.clock) is None:
        return Finding("cycles", PASSED, "The model has no time.")
    times = clock.wall_days(joined.encoder.table)[joined.form.grouping.first]
    steps = np.diff(np.unique(times))
    periods = [
        period
        for period in (_PERIODS if clock.calendar is None else _CALENDAR)
        if len(steps) and 3 * np.median(steps) < period <= np.ptp(times) / 2
    ]
    if not periods:
        return Finding("cycles", PASSED, "The readings span no usual cycle twice.")
    angles = 2 * np.pi * np.outer(times, np.outer(1 / np.array(periods), [1, 2]))
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(len(times), -1)
    solved, found, remedies = given.solve(waves), [], []
    for number, period in enumerate(periods):
        own = slice(4 * number, 4 * number + 4)
        information, sums = waves[:, own].T @ solved[:, own], given.scores @ waves[:, own]
        # The second term keeps out any wave that the formula holds already.
        estimate = np.linalg.solve(information + np.eye(4) / (4 * given.variance), sums)
        wave = waves[:, own] @ estimate
        is_sure = scipy.stats.chi2.sf(sums @ estimate, 4) < ALPHA / len(periods)
        if is_sure and wave.var() > _CYCLE_SHARE * given.variance:
            name, term = f"{period:g}-unit", f"s({clock.column}, cyclic={period:g})"
            if clock.calendar is not None:
                name, term = _CALENDAR[period][0], f"s({clock.column}.dt.{_CALENDAR[period][1]})"
            found.append(f"A {name} cycle is missing, of {np.ptp(wave):.2g} from trough to peak.")
            remedies.append(term)
    if not found:
        names = (
            _CALENDAR[period][0] if clock.calendar else f"{period:g}-unit" for period in periods
        )
        return Finding("cycles", PASSED, f"No {' or '.join(names)} cycle is left.")
    return Finding("cycles", FAILED, " ".join(found), f"Add {' + '.join(remedies)} to the formula.")


def slopes(joined: Joined, given: Scores | None, layout: Layout) -> Finding:
    """Test each covariate's station means as a further column (Mundlak, 1978).

    A wrong slope inflates the variance of the station intercepts, which hides it from a plain
    test. So an F test asks also how much of all that lies between the stations the means explain.
    """
    station, count = layout.station, layout.station.max() + 1
    covariates = {}
    for name, x in _covariates(joined).items():
        means = mean_by(station, x[None])[0]
        if min(means[station].std(), np.std(x - means[station])) > 1e-6 * x.std():
            covariates[name] = means - means.mean()
    if not (covariates and layout.is_network):
        return Finding("slopes", PASSED, "No covariate changes both between and within stations.")
    if given is None or not _FEWEST_STATIONS <= count <= _MOST_STATIONS:
        text = f"It takes a normal model of {_FEWEST_STATIONS} to {_MOST_STATIONS:,} stations."
        return Finding("slopes", SKIPPED, text)
    sums, sizes, information = np.bincount(station, given.scores), np.bincount(station), []
    for part in np.array_split(np.arange(count), 1 + count * len(station) // 5_000_000):
        information.append(mean_by(station, given.solve(station[:, None] == part).T) * sizes)
    gram = np.vstack(information)
    whole, found, split = sums @ np.linalg.lstsq(gram, sums)[0], [], []
    for name, means in covariates.items():
        gap = sums @ means / (means @ gram @ means)
        explained = gap * (sums @ means)
        ratio = explained / max(whole - explained, 1e-300) * (count - 2)
        chance = 2 * min(scipy.stats.chi2.sf(explained, 1), scipy.stats.f.sf(ratio, 1, count - 2))
        error = np.abs(gap * means).max()
        if chance < 2 * ALPHA / len(covariates) and error > _SLOPE_ERROR * given.variance**0.5:
            found.append(
                f"The slope of {name} between stations differs from its slope within them by "
                f"{gap:+.2g}, which moves a station by up to {error:.2g}."
            )
            split.append(name)
    if not found:
        text = f"Slopes between and within stations agree for {', '.join(covariates)}."
        return Finding("slopes", PASSED, text)
    terms = " + ".join(f"within({name}) + between({name})" for name in split)
    remedy = f"Separate the two slopes: write {terms} in its place. Each takes one column."
    return Finding("slopes", FAILED, " ".join(found), remedy)


def _covariates(joined: Joined) -> dict[str, np.ndarray]:
    """Return the mean's column for each measured covariate, except in `within` or `between`."""
    encoder, first = joined.encoder, joined.form.grouping.first
    design, found = encoder.design, dict[str, np.ndarray]()
    measured = set(encoder.measured) - set(design.formula.split_columns)
    for own, columns in design.terms().values():
        if len(columns) == 1 and columns[0] in measured:
            is_one = own.stop - own.start == 1
            values = design.matrix[:, own.start] if is_one else encoder.table[columns[0]].to_numpy()
            found.setdefault(columns[0], values[first])
    for term in design.formula.special:
        if isinstance(term, Smooth):
            x = smooth_inputs(design, term, encoder.table, [])[0]
            for one, values in zip(term.of, x.T, strict=True):
                if len(one.columns) == 1 and one.columns[0] in measured:
                    found.setdefault(one.columns[0], values[first])
    return found
