"""What the figures share: colours that colour-blind readers can tell apart, and panels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE = "#0072B2", "#D55E00"
COLORS = BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
MARKERS = "os^Dv"
_MAX_PANELS = 48


def panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a new figure with `count` panels, each of about `size` inches."""
    if not 1 <= count <= _MAX_PANELS:
        raise ValueError(f"A figure has 1 to {_MAX_PANELS} panels, not {count:,}. Choose some.")
    from matplotlib import pyplot  # Slow to import.

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = size[0] * columns + 0.4, size[1] * rows + 0.6
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=inches,
        layout="constrained",
        squeeze=False,
        sharex=sharex,
        sharey=sharey,
    )
    for index in range(count, axes.size):
        axes.flat[index].remove()
        axes.flat[index - columns].tick_params(labelbottom=True)
    return figure, list(axes.flat[:count])


def axes_or_new(ax: Axes | None) -> Axes:
    return panels(1, columns=1, size=(5.4, 3.6))[1][0] if ax is None else ax


def date_axis(axis: Axes) -> None:
    """Give the x axis a few short labels of dates."""
    from matplotlib import dates  # Slow to import.

    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def with_units(label: str, units: str | None) -> str:
    return f"{label} ({units})" if units else label
