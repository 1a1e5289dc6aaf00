"""Coordinate systems, geometries and rasters. Their libraries are imported only when needed."""
