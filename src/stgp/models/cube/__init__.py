"""Markov cube kriging, of Liang and Kumar (2013)."""

from stgp.models.cube.model import MarkovCube

__all__ = ["MarkovCube"]
