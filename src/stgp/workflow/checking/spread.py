"""Check the residuals' sizes: overall, in the tails, by station and by predicted value.

A check fails only if its statistic is both unlike those of the simulated sets, and far enough from
them to matter. With many readings, any model would fail the first test alone.
"""

import numpy as np
import scipy  # It loads scipy.stats, which is slow, only when a check runs.

from stgp.data.checks import describe_rows
from stgp.results.check import FAILED, PASSED, SKIPPED, Finding
from stgp.workflow.checking.residuals import ALPHA, Layout, Residuals, mean_by, p_values

# The smallest faults that matter.
_COVERAGE, _TAILS, _STATION_SD, _SPREAD_RATIO, _BIAS = 0.02, 1.03, 1.35, 1.25, 0.25
_FEWEST_READINGS = 8  # Of a station.
_BINS, _LISTED = 5, 5
_WINSORIZED = 9.0  # Times the median size, which makes 6 sds.


def _winsorized(z: np.ndarray) -> np.ndarray:
    """Clip the largest residuals of each set, so that one outlier fails no other check."""
    limits = _WINSORIZED * np.median(np.abs(z), axis=1, keepdims=True)
    return np.clip(z, -limits, limits)


def calibration(residuals: Residuals) -> Finding:
    covered = np.mean(np.abs(residuals.z) < scipy.stats.norm.ppf(0.975), axis=1)
    text = f"95% intervals cover {covered[0]:.1%} of the readings, by {residuals.given} residuals."
    if p_values(covered) > ALPHA or abs(covered[0] - 0.95) < _COVERAGE:
        return Finding("calibration", PASSED, text)
    remedy = "Free any variances that priors fix or hold tight, and mend the other failures."
    return Finding("calibration", FAILED, text, remedy)


def by_station(residuals: Residuals, layout: Layout) -> tuple[Finding, np.ndarray]:
    """Check each station's spread and bias.

    Also return for each reading its station's relative spread, or 1 where that is not at fault.
    """
    scale, counts = np.ones(len(layout.station)), np.bincount(layout.station)
    if not layout.is_network or (tested := counts >= _FEWEST_READINGS).sum() < 3:
        return Finding("stations", SKIPPED, "Too few stations report repeatedly."), scale
    z = _winsorized(residuals.z)
    largest = np.zeros((len(z), len(counts)))
    for most, row in zip(largest, np.abs(z), strict=True):  # Each station's largest is left out.
        np.maximum.at(most, layout.station, row)
    sizes = (mean_by(layout.station, np.abs(z)) * counts - largest) / np.maximum(counts - 1, 1)
    ratios, biases = (
        sizes / np.median(sizes[:, tested], axis=1, keepdims=True),
        mean_by(layout.station, z),
    )
    alpha, own = ALPHA / 2 / tested.sum(), np.maximum(ratios[0], 1e-12)
    unlike = tested & (p_values(np.sqrt(ratios)) < alpha)
    unlike &= np.abs(np.log(own)) > np.log(_STATION_SD)
    biased = tested & (p_values(biases) < alpha) & (np.abs(biases[0]) > _BIAS * own)

    def listed(which: np.ndarray, sizes: np.ndarray, values: np.ndarray, form: str) -> str:
        order = np.flatnonzero(which)[np.argsort(-sizes[which])]
        shown = [f"{layout.names[at]} {form.format(values[at])}" for at in order[:_LISTED]]
        return ", ".join(shown) + f" and {len(order) - _LISTED} more" * (len(order) > _LISTED)

    found, remedies = [], []
    for kind, which in (("noisy", unlike & (own > 1)), ("quiet", unlike & (own < 1))):
        if which.any():
            stations = listed(which, np.abs(np.log(own)), own, "at {:.2g} times")
            found.append(f"Some stations are {kind}, against the usual spread: {stations}.")
    if unlike.any():
        remedies.append("Use noise='~ (1 | station)', or noise='~ instrument' if kinds differ.")
    if biased.any():
        stations = listed(biased, np.abs(biases[0]), biases[0], "by {:+.2g} sds")
        found.append(f"Some stations lie off their predictions: {stations}.")
        remedies.append("Add (1 | station) to the formula.")
    if not found:
        text = f"Bias and spread are alike at {tested.sum():,} stations."
        return Finding("stations", PASSED, text), scale
    finding = Finding("stations", FAILED, " ".join(found), " ".join(remedies))
    return finding, np.where(unlike, own, 1.0)[layout.station]


def by_prediction(residuals: Residuals, *, takes_boxcox: bool) -> Finding:
    z, predicted = _winsorized(residuals.z), residuals.predicted
    if z.shape[1] < 10 * _BINS or np.ptp(predicted[0]) == 0:
        return Finding("levels", SKIPPED, "The predictions are too few, or all alike.")
    fifth = np.array(
        [np.digitize(row, np.quantile(row, np.arange(1, _BINS) / _BINS)) for row in predicted]
    )
    sizes, biases = mean_by(fifth, np.abs(z)), mean_by(fifth, z)
    # The slope of the spread over the fifths, as the ratio of the last to the first.
    steps = np.arange(_BINS) - (_BINS - 1) / 2
    logs = np.log(np.where(sizes > 0, sizes, 0.8)) @ steps / (steps @ steps) * (_BINS - 1)
    text = (
        f"The spread at the highest predictions is {np.exp(logs[0]):.2f} times that at the lowest."
    )
    if p_values(logs) < ALPHA / 2 and abs(logs[0]) > np.log(_SPREAD_RATIO):
        way = "stronger" if logs[0] > 0 else "weaker"
        other = ", or transform='boxcox'" * takes_boxcox
        return Finding("levels", FAILED, text, f"Use a {way} transform{other}.")
    gaps = biases[0] - biases[1:].mean(axis=0)
    if (biased := (p_values(biases) < ALPHA / 2 / _BINS) & (np.abs(gaps) > _BIAS)).any():
        at = np.abs(gaps * biased).argmax()
        text = f"In fifth {at + 1} of the predictions, readings lie {gaps[at]:+.2f} sds from them."
        return Finding(
            "levels", FAILED, text, "Write s(x) for a covariate, or change the transform."
        )
    return Finding("levels", PASSED, text)


def tails(z: np.ndarray) -> Finding:
    """Compare the sd with the mean size (Geary's ratio), which one outlier moves little."""
    clipped = np.abs(_winsorized(z))
    ratios = np.sqrt(np.mean(clipped**2, axis=1)) / clipped.mean(axis=1)
    text = f"{np.mean(np.abs(z[0]) > 3):.2%} of the residuals lie beyond 3 sds, against 0.27%."
    if p_values(ratios) / 2 > ALPHA or ratios[0] < _TAILS * ratios[1:].mean():
        return Finding("tails", PASSED, text)
    remedy = "Use stgp.DNNGP(family='student_t'), another transform, or a formula for noise=."
    return Finding("tails", FAILED, f"The residuals have heavy tails: {text}", remedy)


def outliers(z: np.ndarray, layout: Layout) -> Finding:
    sizes, limit = np.abs(z[0]), scipy.stats.norm.isf(ALPHA / 2 / z.shape[1])
    if not (far := sizes > limit).any():
        return Finding("outliers", PASSED, f"The largest residual is {sizes.max():.1f} sds.")
    order = np.argsort(-sizes)
    rows = describe_rows(layout.index[order], far[order])
    text = f"The residual lies beyond {limit:.1f} sds in {rows}, and reaches {z[0, order[0]]:+.1f}."
    remedy = (
        "Look at those readings. Set errors to NaN. For real ones, DNNGP has family='student_t'."
    )
    return Finding("outliers", FAILED, text, remedy)
