"""Maps of gridded predictions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def map_panels(
    grid: pd.DataFrame, panels: Mapping[str, pd.Series], stations: pd.DataFrame, title: str
) -> Figure:
    """Map each Series over a regular `grid` of longitudes and latitudes, with stations marked."""
    figure = Figure(figsize=(4.4 * len(panels), 4.4), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axis, (label, values) in zip(axes, panels.items(), strict=True):
        cells = grid.assign(value=values).pivot(index="lat", columns="lon", values="value")
        mesh = axis.pcolormesh(cells.columns, cells.index, cells.to_numpy(), cmap="viridis")
        figure.colorbar(mesh, ax=axis, shrink=0.85)
        axis.scatter(
            stations["lon"], stations["lat"], s=18, c="white", edgecolors="black", label="Monitor"
        )
        axis.set(title=label, xlabel="Longitude (°)")
        axis.set_aspect(1 / np.cos(np.radians(grid["lat"].mean())))
    axes[0].set_ylabel("Latitude (°)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure
