"""From tables to arrays."""

from stgp.data.example import example_network
from stgp.data.space import lonlat_to_km

__all__ = ["example_network", "lonlat_to_km"]
