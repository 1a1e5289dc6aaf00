"""The dynamic nearest-neighbour Gaussian process of Datta et al. (2016)."""

from stgp.models.dnngp.model import DNNGP

__all__ = ["DNNGP"]
