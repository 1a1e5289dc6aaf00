"""Checks of a fit: its residuals, and its predictions at stations through time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stgp.data.checks import require_columns, require_result
from stgp.data.times import as_times
from stgp.inference.options import check_whole
from stgp.plots.layout import BLUE, ORANGE, date_axis, panels, with_units
from stgp.results import Prediction
from stgp.results.prediction import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def residuals(table: pd.DataFrame, against: str | Sequence[str] = "fitted") -> Figure:
    """Plot a fit's residuals against its fitted values or other columns.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `Fit.residuals`.
    against : str or sequence of str, default "fitted"
        The columns of `table` to plot against. Dates are grouped by the month of the year.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each column.

    Raises
    ------
    TypeError
        If `table` is not a DataFrame.
    ValueError
        If it lacks a column, or there would be over 48 panels.
    """
    names = [against] if isinstance(against, str) else list(against)
    require_result(table, "fit.residuals")
    require_columns(table, ["residual", *names])
    figure, axes = panels(len(names), columns=1, size=(7.0, 2.6))
    for axis, name in zip(axes, names, strict=True):
        values = table[name]
        if values.dtype.kind == "M":
            values, name = values.dt.month, f"Month of {name}"
            axis.set_xticks(np.unique(values))
        values = values if values.dtype.kind in "iuf" else values.astype(str)
        axis.scatter(values, table["residual"], s=6, color=BLUE, alpha=0.35, linewidths=0)
        axis.axhline(0, color="black", linewidth=0.8)
        axis.set(xlabel=name, ylabel="Residual")
    return figure


def residual_series(
    table: pd.DataFrame, *, by: str | Sequence[str], time: str, stations: int = 15, seed: int = 0
) -> Figure:
    """Plot a fit's residuals through time, at stations that are chosen at random.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `Fit.residuals`.
    by : str or sequence of str
        The column or columns of `table` that identify a station, such as the coordinates.
    time : str
        The column of the times.
    stations : int, default 15
        The most stations to show.
    seed : int, default 0
        The seed that chooses the stations.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each station that was chosen.

    Raises
    ------
    TypeError
        If `table` is not a DataFrame.
    ValueError
        If it lacks a column, if `stations` is less than 1, or if there would be over 48 panels.
    """
    check_whole("stations", stations, 1)
    require_result(table, "fit.residuals")
    require_columns(table, ["residual"])
    groups = _series(table, by, time)
    count = min(stations, len(groups))
    figure, axes = panels(count, columns=3, size=(3.6, 1.7), sharex=True, sharey=True)
    chosen = np.sort(np.random.default_rng(seed).choice(len(groups), count, replace=False))
    for axis, index in zip(axes, chosen, strict=True):
        title, rows = groups[index]
        axis.plot(rows[time], rows["residual"], ".-", color=BLUE, markersize=3, linewidth=0.8)
        axis.axhline(0, color="black", linewidth=0.8)
        _label(axis, title, rows[time])
    figure.supylabel("Residual")
    figure.supxlabel(time)
    return figure


def station_series(
    prediction: Prediction,
    *,
    by: str | Sequence[str],
    time: str,
    level: float = 0.95,
    units: str | None = None,
) -> Figure:
    """Plot a prediction's mean and interval through time at each station.

    If the predicted table holds the readings, they are shown as dots, and detection limits as
    triangles.

    Parameters
    ----------
    prediction : Prediction
        A prediction at several times for each station.
    by : str or sequence of str
        The column or columns of the predicted table that identify a station.
    time : str
        The column of the times.
    level : float, default 0.95
        The probability of the equal-tailed interval, between 0 and 1.
    units : str, optional
        The units to write in the labels, such as `"µg/m³"`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each station, or for each station and pollutant if there are several pollutants.

    Raises
    ------
    TypeError
        If `prediction` is not a prediction.
    ValueError
        If its table lacks a column, if `level` is not between 0 and 1, or if there would be over 48
        panels.
    """
    predicted = rows_of(prediction)
    table, name = predicted.table.reset_index(drop=True), predicted.name
    summary = prediction.summary(level).reset_index(drop=True)
    readings = predicted.readings(predicted.table[name]) if name in table else None
    keys, labels = [by] if isinstance(by, str) else list(by), predicted.pollutants()
    is_mixed = labels is not None and labels.nunique() > 1
    if labels is not None and is_mixed and labels.name not in keys:
        keys.append(str(labels.name))
    groups = _series(table, keys, time)
    figure, axes = panels(len(groups), columns=2, size=(5.4, 1.9), sharex=True, sharey=not is_mixed)
    for axis, (title, rows) in zip(axes, groups, strict=True):
        band = summary.loc[rows.index]
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
        label = f"{100 * level:g}% interval"
        axis.fill_between(rows[time], band["lower"], band["upper"], label=label, **style)
        axis.plot(rows[time], band["mean"], color=BLUE, linewidth=1, label="Predicted mean")
        if readings is not None:
            values, below, _ = readings.take(rows.index.to_numpy())
            marks: dict[str, Any] = {"color": ORANGE, "markersize": 4}
            axis.plot(rows[time][~below], values[~below], ".", label="Reading", **marks)
            if readings.below.any():
                axis.plot(rows[time][below], values[below], "v", label="Below this limit", **marks)
        _label(axis, title, rows[time])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supylabel(with_units(name, units))
    figure.supxlabel(time)
    return figure


def _series(
    table: pd.DataFrame, by: str | Sequence[str], time: str
) -> list[tuple[str, pd.DataFrame]]:
    """Return each station's title, and its rows in order of time."""
    keys = [by] if isinstance(by, str) else list(by)
    require_columns(table, [*keys, time])
    table = table.assign(**{time: as_times(table[time]).array}).sort_values(time)
    return [
        (", ".join(f"{key} {value}" for key, value in zip(keys, label, strict=True)), rows)
        for label, rows in table.groupby(keys, observed=True, dropna=False)
    ]


def _label(axis: Axes, title: str, times: pd.Series) -> None:
    axis.set_title(title, fontsize="small")
    if times.dtype.kind == "M":
        date_axis(axis)
