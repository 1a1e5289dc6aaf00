"""Simulate the designs of the papers, with known parameters."""

from stgp.simulate.cube import cube_field, cube_swaths
from stgp.simulate.dnngp import dnngp_cube, dnngp_network
from stgp.simulate.mixture import mixture_network
from stgp.simulate.multi_source import multi_source_network
from stgp.simulate.rural_urban import rural_urban_grid, rural_urban_network

__all__ = [
    "cube_field",
    "cube_swaths",
    "dnngp_cube",
    "dnngp_network",
    "mixture_network",
    "multi_source_network",
    "rural_urban_grid",
    "rural_urban_network",
]
