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
    """Plot the correlation of a process over distance and time lag, with one contour.

    A fit gives the posterior median, and dotted lines for the contour's 95% interval. Its
    time-constant terms are left out, since they never decay. If the model has several processes,
    the first is shown, such as the background of a `stgp.RuralUrban`. The processes of a
    `stgp.MultiPollutant` are summed, and so are those of a mixture, with the covariates at their
    means.

    Parameters
    ----------
    source : Fit or stgp.kernels.Kernel
        A space-time fit, or a kernel that has a value for every parameter.
    max_distance : float
        The end of the horizontal axis. For a fit it is in km if the coordinates are degrees, and
        otherwise in their units.
    max_lag : float
        The end of the vertical axis. For a fit it is in days if the times are dates, and otherwise
        in their units.
    level : float, default 0.05
        The correlation at which to draw the contour.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `source` is neither a kernel nor a fit.
    ValueError
        If `max_distance` or `max_lag` is not positive, if `level` is not between 0 and 1, or if the
        fit has no kernel that changes with time.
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
