"""Maps of stations and of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, require_columns
from stgp.data.geo.crs import reprojected
from stgp.data.geo.globe import narrowest
from stgp.data.geo.placing import check_coords, in_space, with_coordinates
from stgp.data.geo.shapes import Shapes
from stgp.data.space import Space
from stgp.plots.layout import axes_or_new, panels, with_units
from stgp.plots.shapes import Painter, draw_outlines, outlines, polygon_painter
from stgp.results import Prediction
from stgp.results.axes import Axes as Placement
from stgp.results.gis import has_polygons
from stgp.results.prediction import rows_of
from stgp.results.rows import PredictedRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


def station_map(
    data: pd.DataFrame,
    value: str,
    *,
    coords: Sequence[str] | None = None,
    lonlat: bool | None = None,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the stations, each coloured by its mean of a column.

    A station is a distinct pair of coordinates. One whose values are all missing is an empty
    circle.

    Parameters
    ----------
    data : pandas.DataFrame
        A table with any number of rows for each station.
    value : str
        The numeric column to average.
    coords : pair of str, optional
        The columns of the coordinates. They are needed unless `data` is a GeoDataFrame of points.
    lonlat : bool, optional
        Whether the coordinates are longitude and latitude in degrees. By default that is judged as
        it is by the models.
    units : str, optional
        The units to write in the labels, such as `"µg/m³"`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `data` is not a table.
    ValueError
        If a column is absent or not numeric, a coordinate is missing, or `coords` is needed and not
        given.
    """
    data, pair, crs = with_coordinates(
        data, None if coords is None else check_coords(coords), None, lonlat
    )
    require_columns(data, [value, *pair])
    space = Space.learn(data, pair, lonlat, crs)
    values = pd.Series(numbers(data[value], allow_missing=True))
    means = values.groupby(list(space.read(data).T)).mean()
    (x, y), ax = means.index.to_frame().to_numpy().T, axes_or_new(ax)
    style: dict[str, Any] = {
        "s": np.clip(12_000 / len(x), 1, 70),
        "linewidths": 0.6 * (len(x) < 500),
    }
    ax.scatter(x, y, facecolors="none", edgecolors="black", **style)
    dots = ax.scatter(x, y, c=means, cmap="viridis", edgecolors="black", **style)
    ax.figure.colorbar(dots, ax=ax, label=with_units(f"Mean {value}", units), shrink=0.85)
    frame(ax, Placement(space.columns, None, space.lonlat, crs=space.crs), y)
    return ax


def maps(
    prediction: Prediction,
    *,
    threshold: float | None = None,
    units: str | None = None,
    stations: pd.DataFrame | None = None,
    boundaries: Shapes | None = None,
) -> Figure:
    """Map a prediction's mean and standard deviation, and its probability of exceeding a threshold.

    Rows on a grid are drawn as cells, aggregates over polygons as filled polygons, and other rows
    as dots.

    Parameters
    ----------
    prediction : Prediction
        A prediction of one pollutant with one row for each place. Predict at one time, or aggregate
        by place or by polygons first.
    threshold : float, optional
        Adds a panel of the probability of lying above this value, in the units of the draws.
    units : str, optional
        The units to write in the labels, such as `"µg/m³"`.
    stations : pandas.DataFrame, optional
        A table whose places are marked, such as the training table.
    boundaries : geopandas.GeoDataFrame or geopandas.GeoSeries or str or os.PathLike, optional
        Polygons or lines to draw over the maps, or their file, in any coordinate reference system.

    Returns
    -------
    matplotlib.figure.Figure
        Two maps, or three with a `threshold`.

    Raises
    ------
    TypeError
        If `prediction` is not a prediction.
    ValueError
        If its rows have no coordinates or polygons, repeat a place, or are of several pollutants.
    ImportError
        If polygons or a reprojection need the extra `geo`, and it is not installed.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=12)
    >>> model = stgp.Regression("pm10 ~ lon", coords=("lon", "lat"), time="date")
    >>> fit = model.fit(table, progress=False)
    >>> cells = stgp.data.grid(table, ("lon", "lat"), spacing=50).assign(date="2025-01-05")
    >>> prediction = fit.predict(cells, draws=100, progress=False)
    >>> figure = stgp.plots.maps(prediction, threshold=25, stations=table)
    >>> [axes.get_title() for axes in figure.axes[:3]]
    ['Mean pm10', 'Standard deviation', 'Probability above 25']
    """
    predicted = rows_of(prediction)
    predicted.require_one_pollutant("Predict the rows of one, and map those.")
    pollutants = predicted.pollutants()
    name = predicted.name if pollutants is None else str(pollutants.iloc[0])
    placement, (x, y), paint = _painter(predicted)
    middle = (x.min() + x.max()) / 2
    marks = None if stations is None else _marks(stations, placement, middle)
    lines = [] if boundaries is None else outlines(boundaries, placement, middle)
    summary = prediction.summary(threshold=threshold)
    styles: dict[str, tuple[str, dict[str, Any]]] = {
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
        figure.colorbar(paint(axis, summary[column].to_numpy(), style), ax=axis, shrink=0.85)
        draw_outlines(axis, lines)
        if marks is not None:
            dots: dict[str, Any] = {"s": 12, "c": "white", "edgecolors": "black", "linewidths": 0.6}
            axis.scatter(*marks.T, **dots, label="Monitor", zorder=3)
        frame(axis, placement, y)
        axis.set_title(title, fontsize="medium")
        axis.label_outer()
    if marks is not None:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False
        )
    # Maps keep their shape, and the layout needs a second pass to make room for their titles.
    figure.draw_without_rendering()
    return figure


def _painter(predicted: PredictedRows) -> tuple[Placement, np.ndarray, Painter]:
    """Return the axes, the coordinates (2, n) that are shown, and what draws a column."""
    if predicted.axes is not None and has_polygons(predicted.table, predicted.axes):
        return predicted.axes, *polygon_painter(predicted.table, predicted.axes)
    placement = predicted.placed()
    places, place, pixels = placement.layout(predicted.table)
    if len(places) < len(place):
        raise ValueError(
            "Some places have several rows. Predict one time, or map "
            f"prediction.aggregate(by={list(placement.coords)})."
        )
    x, y = places[place].T
    if pixels is None or (pixels.lattice.step is None and min(pixels.source.shape) == 1):
        x = x + narrowest(x) if placement.lonlat else x
        size = np.clip(9000 / len(x), 1, 60)
        return (
            placement,
            np.array([x, y]),
            lambda axis, c, style: axis.scatter(x, y, size, c, **style),
        )

    def paint(axis: Axes, values: np.ndarray, style: dict[str, Any]) -> ScalarMappable:
        image = pixels.image(values[np.argsort(place)])
        return axis.pcolormesh(*pixels.lattice.edges(), image, rasterized=True, **style)

    return placement, np.array([own[[0, -1]] for own in pixels.lattice.edges()]), paint


def _marks(stations: pd.DataFrame, placement: Placement, middle: float) -> np.ndarray:
    space = placement.space
    stations = in_space(stations, space)[0]
    require_columns(stations, space.columns)
    marks = reprojected(np.unique(space.read(stations), axis=0), space.system, placement.system)
    if placement.lonlat:
        marks[:, 0] -= 360 * np.round((marks[:, 0] - middle) / 360)
    return marks


def frame(axis: Axes, placement: Placement, y: np.ndarray) -> None:
    """Label a map's axes, and give them one scale."""
    labels = ("Longitude (°)", "Latitude (°)") if placement.lonlat else placement.coords
    aspect = 1 / np.cos(np.radians(np.mean(y))) if placement.lonlat else 1
    axis.set(xlabel=labels[0], ylabel=labels[1], aspect=aspect)
    axis.locator_params(nbins=5)
    if placement.shown.unit == "m":
        # Metres have too many digits to stand side by side.
        for own, name in ((axis.xaxis, "Easting"), (axis.yaxis, "Northing")):
            own.set_major_formatter(lambda metres, _: f"{metres / 1000:.10g}")
            own.set_label_text(f"{name} (km)")
