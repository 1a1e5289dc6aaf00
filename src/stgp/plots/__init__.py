"""Figures, drawn with matplotlib."""

from stgp.plots.correlation import correlation_surface
from stgp.plots.series import residual_series, residuals, station_series

__all__ = ["correlation_surface", "residual_series", "residuals", "station_series"]
