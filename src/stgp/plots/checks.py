"""Checks of a fit's covariance, and of its predictive intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from stgp.data.checks import require_columns, require_result
from stgp.plots.layout import COLORS, MARKERS, axes_or_new, panels
from stgp.results import Prediction
from stgp.results.prediction import rows_of, scored_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Label = TypeVar("Label")


def variogram(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot a variogram against distance, with a colour for each time lag.

    Dots show the data. If the table came from a fit, lines and 90% bands show the fit's
    simulations, and the dots should lie mostly within those bands.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `stgp.evaluation.variogram`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `table` is not a DataFrame.
    ValueError
        If it lacks the columns of a variogram.
    """
    require_result(table, "stgp.evaluation.variogram")
    require_columns(table, ["lag", "distance", "semivariance"])
    ax, fitted = axes_or_new(ax), "fitted" in table
    for number, (lag, rows) in enumerate(table.groupby("lag")):
        color, marker = COLORS[number % len(COLORS)], MARKERS[number % len(MARKERS)]
        style: dict[str, Any] = {"color": color, "linestyle": "none" if fitted else "dotted"}
        ax.plot(rows["distance"], rows["semivariance"], marker=marker, label=f"{lag:.3g}", **style)
        if fitted:
            ax.plot(rows["distance"], rows["fitted"], color=color)
            ax.fill_between(
                rows["distance"], rows["lower"], rows["upper"], color=color, alpha=0.12, lw=0
            )
    if unit := table.attrs.get("time_unit"):
        ax.legend(title=f"Lag ({unit})", loc="lower right", ncols=2)
    ax.set_title("Dots: data. Lines: the fit, with 90% bands" * fitted, fontsize="medium")
    ax.set(xlabel=f"Distance ({table.attrs.get('unit', 'units unknown')})", ylim=(0, None))
    ax.set_ylabel(f"Semivariance of {table.attrs.get('response', 'the')} residuals")
    return ax


def calibration(
    results: Prediction | pd.DataFrame | Mapping[Label, Prediction | pd.DataFrame],
) -> Figure:
    """Plot how well predictive intervals cover held-out readings.

    The left panel shows the share of the readings that intervals of each probability cover, which
    should follow the diagonal. The right panel is a histogram of the share of the draws below each
    reading, which should be flat. A U shape means that the intervals are too narrow, and a hump
    that they are too wide. A reading that ties with some draws, as counts and censored readings do,
    takes a random rank among them.

    Parameters
    ----------
    results : Prediction or pandas.DataFrame or dict
        A prediction whose table has the readings, or a result of `stgp.evaluation.cross_validate`.
        A dict from labels to either gives a line for each.

    Returns
    -------
    matplotlib.figure.Figure
        A figure of two panels.

    Raises
    ------
    TypeError
        If a result is neither a prediction nor a DataFrame.
    ValueError
        If a prediction's table has no readings, or a DataFrame has no column `pit`.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    shares = {label: _shares(result) for label, result in named.items()}
    figure, (left, right) = panels(2, columns=2, size=(4.0, 3.3))
    nominal = np.linspace(0, 0.99, 100)
    for number, (label, pit) in enumerate(shares.items()):
        style: dict[str, Any] = {"color": COLORS[number % len(COLORS)], "label": str(label)}
        covered = np.searchsorted(np.sort(abs(2 * pit - 1)), nominal, side="right") / len(pit)
        marker = MARKERS[number % len(MARKERS)]
        left.plot(100 * nominal, 100 * covered, marker=marker, markevery=10, markersize=4, **style)
        heights, edges = np.histogram(pit, 10, (0, 1), density=True)
        right.stairs(heights, edges, baseline=None, linewidth=1.5, **style)
    ideal: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "dashed"}
    left.plot([0, 100], [0, 100], label="Ideal", **ideal)
    right.axhline(1, **ideal)
    left.set(xlabel="Probability of the interval (%)", ylabel="Readings covered (%)")
    right.set(xlabel="Share of draws below the reading", ylabel="Density", ylim=(0, None))
    left.legend(loc="upper left", fontsize="small")
    return figure


def _shares(result: Prediction | pd.DataFrame) -> np.ndarray:
    if isinstance(result, Prediction):
        rows = rows_of(result)
        require_columns(rows.table, [rows.name])
        result = scored_rows(result, rows.readings(rows.table[rows.name]), 0.95)
    require_result(result, "stgp.evaluation.cross_validate (or fit.predict)")
    require_columns(result, ["pit"])
    return result["pit"].to_numpy()
