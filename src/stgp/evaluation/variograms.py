"""The variogram over distance and time lag, of readings and of a fit's simulations."""

import jax
import numpy as np
import pandas as pd

from stgp.data.encoder import least_squares_residuals
from stgp.data.transforms import is_root, transformed
from stgp.evaluation.split import distance_limit
from stgp.evaluation.variogram_inputs import on_linear_scale, warn_of_limits
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.results import Fit, scores
from stgp.results.arviz import arrays_of
from stgp.workflow.model import Model, placed, train
from stgp.workflow.trained import trained_of, tree_of

_PAIRS = 1_000_000  # At each lag. Beyond this, they are sampled.


def variogram(
    source: Model | Fit,
    data: pd.DataFrame | None = None,
    *,
    lags: int = 3,
    step: float | None = None,
    bins: int = 10,
    max_distance: float | None = None,
    draws: int = 40,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Compute the empirical variogram of least-squares residuals, by distance and time lag.

    Given a model and a table, it describes the data before any fit. Given a fit, it also simulates
    new data sets at the training rows and computes their variograms, which shows whether the fitted
    covariance matches the data. The simulations are censored as the readings are.
    `stgp.plots.variogram` plots the result.

    The residuals are on the transformed scale, and counts are taken to the scale of their link. A
    lag with over a million pairs of readings uses a random sample of them.

    Parameters
    ----------
    source : model or Fit
        A model, which gives the formula, the transform, the coordinates and the time, or a fit.
    data : pandas.DataFrame, optional
        The training table. A model needs it, and a fit has its own.
    lags : int, default 3
        The lags run from 0 to this many steps.
    step : float, optional
        The length of a step: in days for dates, and otherwise in the units of the time column. The
        default is the usual gap between the times.
    bins : int, default 10
        The number of equal bins of distance. Pairs at distance 0 have a further bin of their own.
    max_distance : float, optional
        The largest distance: in km for coordinates in degrees, and otherwise in the coordinates'
        units. The default is half the diagonal of the box around the stations.
    draws : int, default 40
        The number of data sets that a fit simulates, at least 2.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same result.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each `lag` and each bin that holds any pairs, with their mean `distance`, their
        `count`, and the `semivariance`, which is half their mean squared difference. A fit adds
        `fitted`, the mean semivariance of its simulations, and the `lower` and `upper` ends of
        their 90% band.

    Raises
    ------
    TypeError
        If the arguments are neither a fit alone nor a model and a table.
    ValueError
        If `lags`, `step`, `bins`, `max_distance` or `draws` is out of range, if no pair lies within
        those limits, or if every reading is a mean of several rows.

    Warns
    -----
    UserWarning
        If `source` is a model and some readings are detection limits, which lower the variogram.
    """
    if not (isinstance(source, Fit) if data is None else isinstance(source, Model)):
        raise TypeError("Pass a fit alone, or a model and a table.")
    for name, value, least in (("lags", lags, 0), ("bins", bins, 1), ("draws", draws, 2)):
        check_whole(name, value, least)
    if step is not None and not 0 < step < np.inf:
        raise ValueError(f"step must be a positive number, not {step!r}.")
    trained = trained_of(source) if isinstance(source, Fit) else train(*placed(source, data))
    encoder, (reading, _, scored) = trained.encoder, trained.form.grouping
    if not (used := scored & (np.bincount(reading)[reading] == 1)).any():
        raise ValueError("Every reading has several rows, and a variogram needs single ones.")
    rows, values = encoder.training_rows(), encoder.y[None]
    coords, times = rows.coords[used], rows.times[used]
    limit, step = distance_limit(coords, max_distance), step or _usual_step(coords, times)
    if isinstance(source, Fit):
        values = np.vstack([values, _simulate(source, draws, seed, progress)[:, reading]])
    else:
        warn_of_limits(encoder)
    values = on_linear_scale(encoder, values) - encoder.offset
    residuals = least_squares_residuals(rows.design[used], values[:, used].T).T

    moment, rng, tables = np.rint(times / step).astype(int), np.random.default_rng(seed), []
    if rows.pollutant is not None:  # Only readings of one pollutant are paired.
        moment += rows.pollutant[used] * (np.ptp(moment) + lags + 1)
    for lag in range(lags + 1):
        one, other = _pairs(moment, lag, rng)
        distance = np.linalg.norm(coords[one] - coords[other], axis=1)
        one, other, distance = (part[distance <= limit] for part in (one, other, distance))
        _, cell, count = np.unique(
            np.ceil(distance / limit * bins), return_inverse=True, return_counts=True
        )
        found = (
            np.array([np.bincount(cell, (r[one] - r[other]) ** 2) / count for r in residuals]) / 2
        )
        columns = {"lag": lag * step, "distance": np.bincount(cell, distance) / count}
        columns |= {"count": count, "semivariance": found[0]}
        if len(found) > 1:
            lower, upper = scores.interval(found[1:], 0.9)
            columns |= {"fitted": found[1:].mean(axis=0), "lower": lower, "upper": upper}
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    if table.empty:
        raise ValueError("No two readings lie within those limits. Raise step or max_distance.")
    clock = encoder.clock
    table.attrs = {"unit": encoder.space.unit, "time_unit": clock and clock.unit}
    table.attrs["response"] = trained.scale_label
    return table


def _simulate(fit: Fit, count: int, seed: int, progress: bool) -> np.ndarray:
    posterior = arrays_of(tree_of(fit), "posterior")
    shape = posterior["coefficients"].shape[:2]
    chosen = np.divmod(np.linspace(0, np.prod(shape) - 1, count).astype(int), shape[1])
    given = {name: array[chosen] for name, array in posterior.items()}
    with Progress(progress).bar("Simulating", total=count) as bar:
        y = trained_of(fit).simulate(count, jax.random.key(seed), given, bar.update)[1]
    if not np.any(roots := is_root(transform := trained_of(fit).encoder.transform)):
        return y
    with np.errstate(divide="ignore"):  # No reading is negative.
        return np.where(roots, np.maximum(y, transformed(np.zeros(y.shape[1]), transform)), y)


def _usual_step(coords: np.ndarray, times: np.ndarray) -> float:
    calendar = np.unique(times)
    if min(len(calendar), len(np.unique(coords, axis=0))) > len(times) / 2:
        # Scattered points: think of a cubic lattice.
        return float(np.ptp(times) / len(times) ** (1 / 3)) or 1.0
    return float(np.median(np.diff(calendar))) if len(calendar) > 1 else 1.0


def _pairs(moment: np.ndarray, lag: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of rows that are `lag` apart, each once, or a sample of them."""
    order = np.argsort(moment, kind="stable")
    start, stop = (
        np.searchsorted(moment[order], moment[order] + lag, s) for s in ("left", "right")
    )
    start = start if lag else np.arange(len(order)) + 1
    ends = np.cumsum(stop - start)
    chosen = np.arange(ends[-1]) if ends[-1] <= _PAIRS else rng.integers(ends[-1], size=_PAIRS)
    one = np.searchsorted(ends, chosen, side="right")
    return order[one], order[stop[one] - (ends[one] - chosen)]
