"""Simulate the designs of the papers, with known parameters."""

from stgp.simulate.dnngp import dnngp_cube, dnngp_network
from stgp.simulate.mixture import mixture_network
from stgp.simulate.rural_urban import rural_urban_grid, rural_urban_network

__all__ = [
    "dnngp_cube",
    "dnngp_network",
    "mixture_network",
    "rural_urban_grid",
    "rural_urban_network",
]
