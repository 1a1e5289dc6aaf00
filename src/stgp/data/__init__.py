"""From tables to arrays."""

from stgp.data.example import example_network
from stgp.data.prepare import scale_density, weekly_means
from stgp.data.space import lonlat_to_km

__all__ = ["example_network", "lonlat_to_km", "scale_density", "weekly_means"]
