"""Figures, drawn with matplotlib."""

from stgp.plots.checks import calibration, variogram
from stgp.plots.correlation import correlation_surface
from stgp.plots.covariates import correlation_curves, correlation_map, split_variogram
from stgp.plots.places import maps, station_map
from stgp.plots.series import residual_series, residuals, station_series
from stgp.plots.terms import effects

__all__ = [
    "calibration",
    "correlation_curves",
    "correlation_map",
    "correlation_surface",
    "effects",
    "maps",
    "residual_series",
    "residuals",
    "split_variogram",
    "station_map",
    "station_series",
    "variogram",
]
