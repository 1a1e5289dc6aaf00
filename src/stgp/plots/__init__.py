"""Figures, drawn with matplotlib."""

from stgp.plots.correlation import correlation_surface

__all__ = ["correlation_surface"]
