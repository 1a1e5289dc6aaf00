"""Checks of a fit's covariance, and of its predictive intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stgp.data.checks import require_columns, require_result
from stgp.plots.layout import COLORS, MARKERS, axes_or_new, panels
from stgp.results import Prediction
from stgp.results.prediction import rows_of, scored_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def variogram(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the result of `stgp.evaluation.variogram`: dots for the data, lines for a fit."""
    require_result(table, "stgp.evaluation.variogram")
    require_columns(table, ["lag", "distance", "semivariance"])
    ax, fitted = axes_or_new(ax), "fitted" in table
    for number, (lag, rows) in enumerate(table.groupby("lag")):
        color, marker = COLORS[number % len(COLORS)], MARKERS[number % len(MARKERS)]
        style: Any = {"color": color, "linestyle": "none" if fitted else "dotted"}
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


def calibration(results: Prediction | pd.DataFrame | Mapping[Any, Any]) -> Figure:
    """Show how often intervals of each level cover held-out readings, and where those fall.

    `results` is a prediction whose table has the readings, a result of
    `stgp.evaluation.cross_validate`, or a dict of either. Among draws that it ties with, as counts
    and censored readings do, a reading takes a rank at random.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    shares = {label: _shares(result) for label, result in named.items()}
    figure, (left, right) = panels(2, columns=2, size=(4.0, 3.3))
    levels = np.linspace(0, 0.99, 100)
    for number, (label, pit) in enumerate(shares.items()):
        style = {"color": COLORS[number % len(COLORS)], "label": str(label)}
        covered = np.searchsorted(np.sort(abs(2 * pit - 1)), levels, side="right") / len(pit)
        marker = MARKERS[number % len(MARKERS)]
        left.plot(100 * levels, 100 * covered, marker=marker, markevery=10, markersize=4, **style)
        heights, edges = np.histogram(pit, 10, (0, 1), density=True)
        right.stairs(heights, edges, baseline=None, linewidth=1.5, **style)
    ideal = {"color": "black", "linewidth": 0.8, "linestyle": "dashed"}
    left.plot([0, 100], [0, 100], label="Ideal", **ideal)
    right.axhline(1, **ideal)
    left.set(xlabel="Level of the interval (%)", ylabel="Readings covered (%)")
    right.set(xlabel="Share of draws below the reading", ylabel="Density", ylim=(0, None))
    left.legend(loc="upper left", fontsize="small")
    return figure


def _shares(result: Any) -> np.ndarray:
    if isinstance(result, Prediction):
        rows = rows_of(result)
        require_columns(rows.table, [rows.name])
        result = scored_rows(result, rows.readings(rows.table[rows.name]), 0.95)
    require_result(result, "stgp.evaluation.cross_validate (or fit.predict)")
    require_columns(result, ["pit"])
    return result["pit"].to_numpy()
