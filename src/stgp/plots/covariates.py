"""How covariates change a covariance: in the data, and in a fit."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from stgp.data.checks import require_columns
from stgp.data.geo.placing import in_space
from stgp.evaluation.effects import over_draws, weighted_model
from stgp.evaluation.split import PAIRS
from stgp.kernels.mixture import Between
from stgp.plots.layout import BLUE, ORANGE, panels
from stgp.results import Fit, scores

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_DRAWS = 200


def split_variogram(table: pd.DataFrame) -> Figure:
    """Plot the variograms of pairs with low and high values of a covariate.

    The figure is like Figures 3 and 4 of Reich et al. (2011). Curves that differ suggest that the
    covariate changes the covariance.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `stgp.evaluation.split_variogram`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels: the variograms, and their ratios to that of the low-low pairs.

    Raises
    ------
    TypeError
        If `table` is not a DataFrame.
    ValueError
        If it lacks the columns of a split variogram.
    """
    require_columns(table, ["pairs", "distance", "variogram"])
    figure, axes = panels(2, columns=2, size=(4.6, 3.2), sharex=True)
    low = table[table["pairs"] == PAIRS[0]]
    for name, color, style in zip(PAIRS, (BLUE, "0.35", ORANGE), ("o-", "s:", "^--"), strict=True):
        rows = table[table["pairs"] == name]
        axes[0].plot(rows["distance"], rows["variogram"], style, color=color, label=name, ms=4)
        if len(low):
            ratios = rows["variogram"] / np.interp(
                rows["distance"], low["distance"], low["variogram"]
            )
            axes[1].plot(rows["distance"], ratios, style, color=color, ms=4)
    xlabel = "Distance" + (f" ({table.attrs['unit']})" if "unit" in table.attrs else "")
    axes[0].set(xlabel=xlabel, ylabel="Mean squared difference", xlim=(0, None), ylim=(0, None))
    axes[0].legend(title=table.attrs.get("covariate"), frameon=False)
    axes[1].set(xlabel=xlabel, ylabel="Ratio to low-low")
    return figure


def correlation_curves(
    fit: Fit, covariate: str, *, max_distance: float, max_lag: float, level: float = 0.95
) -> Figure:
    """Plot how one covariate changes the correlation in space and in time.

    One curve has all the covariates at their means. The other has `covariate` two standard
    deviations higher at both points, as in Figure 6 of Reich et al. (2011). The lines are posterior
    means. The noise and any time-constant terms are left out.

    Parameters
    ----------
    fit : Fit
        A fit of a `stgp.CovariateMixture`, or of a `stgp.DNNGP` with a `stgp.kernels.Mixture`.
    covariate : str
        A covariate of the covariance, as named by `stgp.evaluation.covariate_effects`.
    max_distance : float
        The largest distance: in km for coordinates in degrees, and otherwise in the coordinates'
        units.
    max_lag : float
        The largest lag: in days for dates, and otherwise in the units of the time column.
    level : float, default 0.95
        The probability of the bands, between 0 and 1.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for distance, and one for lag if the fit has a time.

    Raises
    ------
    TypeError
        If `fit` is not a fit.
    ValueError
        If `covariate` is not in the fit's covariance, if `max_distance` or `max_lag` is not
        positive, or if `level` is not between 0 and 1.
    """
    encoder = weighted_model(fit).encoder
    weighting = encoder.require_weighting()
    if covariate not in (names := weighting.names):
        raise ValueError(f"covariate must be one of {names}, not {covariate!r}.")
    if not (0 < max_distance < np.inf and 0 < max_lag < np.inf):
        raise ValueError("max_distance and max_lag must be positive.")
    ramp = np.linspace(0, 1, 101)
    distance, lag = np.outer([max_distance, 0], ramp), np.outer([0, max_lag], ramp)
    x = np.outer([0, 2], np.array(names) == covariate)[:, None, None]
    curves = over_draws(fit, lambda between: _correlation(between, distance, lag, x, x), _DRAWS)
    (lower, upper), mean = scores.interval(curves, level), curves.mean(axis=0)
    raised = weighting.mean + 2 * weighting.sd
    labels = (
        "Covariates at their means",
        f"{covariate} = {raised[names.index(covariate)]:.3g} (+2 sd)",
    )
    titles = [f"Distance ({encoder.space.unit})"]
    titles += [f"Time lag ({encoder.clock.unit})"] if encoder.clock else []
    figure, axes = panels(len(titles), columns=2, size=(4.6, 3.2), sharey=True)
    for panel, (axis, title) in enumerate(zip(axes, titles, strict=True)):
        steps = (distance + lag)[panel]
        for case, (color, style) in enumerate(((BLUE, "-"), (ORANGE, "--"))):
            band = lower[case, panel], upper[case, panel]
            axis.fill_between(steps, *band, color=color, alpha=0.25, linewidth=0)
            axis.plot(steps, mean[case, panel], style, color=color, label=labels[case])
        axis.set(xlabel=title, xlim=(0, steps[-1]), ylim=(0, 1))
    axes[0].set_ylabel(f"Correlation, with {100 * level:g}% interval")
    axes[0].legend(frameon=False)
    return figure


def correlation_map(fit: Fit, places: pd.DataFrame, origin: Hashable) -> Figure:
    """Map the correlation between one place and all the others, given their covariates.

    The map shows the posterior mean, as in Figure 7 of Reich et al. (2011). The noise and any
    time-constant terms are left out.

    Parameters
    ----------
    fit : Fit
        A fit of a `stgp.CovariateMixture`, or of a `stgp.DNNGP` with a `stgp.kernels.Mixture`.
    places : pandas.DataFrame
        A table as for `Fit.predict`, with one row for each place. It is usually a grid on one day.
    origin : hashable
        The label, in the index of `places`, of the row to correlate the others with.

    Returns
    -------
    matplotlib.figure.Figure
        The map, with the origin marked.

    Raises
    ------
    TypeError
        If `fit` is not a fit.
    ValueError
        If the fit's covariance has no covariates, if `places` lacks a column or repeats a place, or
        if `origin` does not label exactly one row.
    """
    encoder = weighted_model(fit).encoder
    places = in_space(places, encoder.space)[0]
    rows = encoder.new_rows(places)
    if len(found := np.flatnonzero(places.index.isin([origin]))) != 1:
        raise ValueError(f"origin must be one row's label, but {len(found)} rows have {origin!r}.")
    xy, at = encoder.space.read(places), found[0]
    if len(np.unique(xy, axis=0)) < len(xy):
        raise ValueError(f"Columns {encoder.space.columns} repeat a place. Pass one day's rows.")
    distance = np.linalg.norm(rows.coords - rows.coords[at], axis=1)
    lag = rows.times - rows.times[at]
    x = rows.covariates
    assert x is not None
    mean = over_draws(fit, lambda between: _correlation(between, distance, lag, x, x[at]), _DRAWS)
    figure, (axis,) = panels(1, columns=1, size=(6.0, 4.0))
    scale: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": 1}
    grid = pd.Series(mean.mean(axis=0), pd.MultiIndex.from_arrays(xy.T[::-1]))
    if np.prod([len(np.unique(values)) for values in xy.T], dtype=float) <= 2 * len(xy):
        cells = grid.unstack()
        drawn: ScalarMappable = axis.pcolormesh(
            cells.columns, cells.index, cells.to_numpy(), **scale
        )
    else:
        drawn = axis.scatter(xy[:, 0], xy[:, 1], np.clip(12_000 / len(xy), 4, 120), grid, **scale)
    axis.plot(*xy[at], "o", color="white", markeredgecolor="black", markersize=5)
    figure.colorbar(drawn, ax=axis, label="Correlation with the marked place")
    aspect = 1 / np.cos(np.radians(xy[:, 1].mean())) if encoder.space.lonlat else 1.0
    axis.set(xlabel=encoder.space.columns[0], ylabel=encoder.space.columns[1], aspect=aspect)
    return figure


def _correlation(
    between: Between, distance: np.ndarray, lag: np.ndarray, one: np.ndarray, other: np.ndarray
) -> jax.Array:
    first, second = (between(0.0, 0.0, x, x) for x in (one, other))
    return between(distance, lag, one, other) / (first * second) ** 0.5
