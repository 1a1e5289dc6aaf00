"""Prepare the tables that models are fitted to, and the places that they predict at.

The public functions reshape and join tables, add covariates from rasters and shapes, make grids,
and build spline bases. The other modules turn a checked table into the arrays that a model reads:
start at `encoder.py`.
"""

from stgp.data.example import example_network
from stgp.data.geo.distances import distance_to
from stgp.data.geo.sampling import sample_raster
from stgp.data.grids import grid, points_in_polygons
from stgp.data.joining import join_stations
from stgp.data.prepare import expand_readings, scale_density, weekly_means
from stgp.data.reshape import wide_to_long
from stgp.data.space import lonlat_to_km
from stgp.data.splines import CyclicSpline, ThinPlateSpline, tensor_basis
from stgp.data.trends import Trends

__all__ = [
    "CyclicSpline",
    "ThinPlateSpline",
    "Trends",
    "distance_to",
    "example_network",
    "expand_readings",
    "grid",
    "join_stations",
    "lonlat_to_km",
    "points_in_polygons",
    "sample_raster",
    "scale_density",
    "tensor_basis",
    "weekly_means",
    "wide_to_long",
]
