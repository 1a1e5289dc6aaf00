"""From tables to arrays."""

from stgp.data.space import lonlat_to_km

__all__ = ["lonlat_to_km"]
