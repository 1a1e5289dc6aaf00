"""Figures, drawn with matplotlib."""

from stgp.plots.correlation import correlation_surface
from stgp.plots.covariates import correlation_curves, correlation_map, split_variogram
from stgp.plots.series import residual_series, residuals, station_series

__all__ = [
    "correlation_curves",
    "correlation_map",
    "correlation_surface",
    "residual_series",
    "residuals",
    "split_variogram",
    "station_series",
]
