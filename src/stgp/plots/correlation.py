"""The correlation of a field over distance and time lag."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from stgp.kernels import Kernel
from stgp.plots.layout import axes_or_new
from stgp.results import Fit
from stgp.results.draws import parameter_draws
from stgp.workflow.trained import trained_of, tree_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 121
_DRAWS = 200

_correlate = eqx.filter_jit(lambda kernel, distance, lag: kernel(distance, lag) / kernel(0.0))


def correlation_surface(
    source: Kernel | Fit,
    *,
    max_distance: float,
    max_lag: float,
    level: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw the correlation up to a distance and a lag, with its contour at `level`.

    `source` is a kernel with values, or a fit. A fit gives the posterior median, and dotted
    contours for the 95% interval; its time-constant terms are left out, since they never decay.
    Of several processes it shows the first, but it sums a mixture's or a `stgp.MultiPollutant`'s.
    Without `ax` the figure is a new one of pyplot's.
    """
    if not (0 < max_distance < np.inf and 0 < max_lag < np.inf and 0 < level < 1):
        raise ValueError("max_distance and max_lag must be positive, and level between 0 and 1.")
    if isinstance(source, Fit):
        kernels, units = trained_of(source).kernels(*parameter_draws(tree_of(source), _DRAWS))
    elif isinstance(source, Kernel):
        kernels, units = [source], ("", "")
    else:
        raise TypeError(f"source must be a kernel or a fit, not a {type(source).__name__}.")
    distance, lag = np.linspace(0, max_distance, _CELLS), np.linspace(0, max_lag, _CELLS)
    surfaces = [_correlate(kernel, distance, lag[:, None]) for kernel in kernels]
    lower, median, upper = np.quantile(surfaces, [0.025, 0.5, 0.975], axis=0)

    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(distance, lag, median, cmap="viridis", vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Correlation")
    lines = {f"Correlation {level:g}": ([median], "solid")}
    if len(kernels) > 1:
        lines["Its 95% interval"] = [lower, upper], "dotted"
    for label, (members, style) in lines.items():
        crossing = [surface for surface in members if surface.min() < level]
        for surface in crossing:
            ax.contour(distance, lag, surface, [level], colors="white", linestyles=style)
        label += "" if crossing else ": beyond these axes"
        ax.plot([], [], color="white", linestyle=style, label=label)
    ax.legend(loc="upper right", facecolor="0.2", labelcolor="white", fontsize="small")
    ax.set(xlim=(0, max_distance), ylim=(0, max_lag))
    ax.set(xlabel=f"Distance{units[0]}", ylabel=f"Time lag{units[1]}")
    return ax
