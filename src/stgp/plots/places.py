"""Maps of stations and of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stgp.data.checks import as_table, numbers, require_columns
from stgp.data.space import Space
from stgp.plots.layout import axes_or_new, panels, with_units
from stgp.results import Prediction
from stgp.results.export import Axes as Placement
from stgp.results.export import grid_positions
from stgp.results.prediction import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def station_map(
    data: pd.DataFrame,
    value: str,
    *,
    coords: Sequence[str],
    lonlat: bool | None = None,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each station's mean of the column `value`. A station without any is an empty circle."""
    data = as_table(data)
    require_columns(data, [value, *coords])
    space = Space.learn(data, (coords[0], coords[1]), lonlat)
    values = pd.Series(numbers(data[value], allow_missing=True))
    means = values.groupby(list(space.read(data).T)).mean()
    (x, y), ax = means.index.to_frame().to_numpy().T, axes_or_new(ax)
    style: Any = {"s": np.clip(12_000 / len(x), 1, 70), "linewidths": 0.6 * (len(x) < 500)}
    ax.scatter(x, y, facecolors="none", edgecolors="black", **style)
    dots = ax.scatter(x, y, c=means, cmap="viridis", edgecolors="black", **style)
    ax.figure.colorbar(dots, ax=ax, label=with_units(f"Mean {value}", units), shrink=0.85)
    frame(ax, Placement(space.columns, None, space.lonlat), y)
    return ax


def maps(
    prediction: Prediction,
    *,
    threshold: float | None = None,
    units: str | None = None,
    stations: pd.DataFrame | None = None,
) -> Figure:
    """Map a prediction's mean, its sd, and its probability of lying above any `threshold`.

    It needs one row for each place: one time, or an aggregate by place. Rows on a grid are drawn as
    cells, and others as dots. The places of the table `stations` are marked.
    """
    stations = as_table(stations)
    if not isinstance(prediction, Prediction):
        raise TypeError(f"Pass the result of fit.predict, not a {type(prediction).__name__}.")
    predicted = rows_of(prediction)
    placement, name = predicted.placed(), predicted.name
    predicted.require_one_pollutant("Predict the rows of one, and map those.")
    if (pollutants := predicted.pollutants()) is not None:
        name = str(pollutants.iloc[0])
    x, y = placement.places(predicted.table)
    if len(np.unique(x + 1j * y)) < len(x):
        raise ValueError(
            "Some places have several rows. Predict one time, or map "
            f"prediction.aggregate(by={list(placement.coords)})."
        )
    if stations is not None:
        require_columns(stations, placement.coords)
    summary, grid = prediction.summary(threshold=threshold), grid_positions([y, x])
    styles: dict[str, Any] = {
        "mean": (with_units(f"Mean {name}", units), {"cmap": "viridis"}),
        "sd": (with_units("Standard deviation", units), {"cmap": "cividis"}),
    }
    if threshold is not None:
        label = f"Probability above {threshold:g} {units or ''}".strip()
        styles["exceedance"] = label, {"cmap": "magma", "vmin": 0, "vmax": 1}
    stretch = 1 / np.cos(np.radians(y.mean())) if placement.lonlat else 1.0
    height = 3.1 * np.clip(stretch * (np.ptp(y) or 1) / (np.ptp(x) or 1), 0.4, 1.4)
    figure, axes = panels(len(styles), columns=3, size=(3.9, height + 0.2), sharey=True)
    for axis, (column, (title, style)) in zip(axes, styles.items(), strict=True):
        if grid is None:
            shown = axis.scatter(x, y, np.clip(9000 / len(x), 1, 60), summary[column], **style)
        else:
            cells = np.full([len(values) for values in grid[0]], np.nan)
            cells[grid[1]] = summary[column]
            shown = axis.pcolormesh(*grid[0][::-1], cells, rasterized=True, **style)
        figure.colorbar(shown, ax=axis, shrink=0.85)
        if stations is not None:
            marks = np.unique(placement.places(stations), axis=1)
            axis.scatter(
                *marks, s=12, c="white", edgecolors="black", linewidths=0.6, label="Monitor"
            )
        frame(axis, placement, y)
        axis.set_title(title, fontsize="medium")
        axis.label_outer()
    if stations is not None:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False
        )
    return figure


def frame(axis: Any, placement: Placement, y: np.ndarray) -> None:
    """Label a map's axes, and give them one scale."""
    labels = ("Longitude (°)", "Latitude (°)") if placement.lonlat else placement.coords
    aspect = 1 / np.cos(np.radians(np.mean(y))) if placement.lonlat else 1
    axis.set(xlabel=labels[0], ylabel=labels[1], aspect=aspect)
    axis.locator_params(nbins=5)
