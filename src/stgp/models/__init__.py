"""The published models."""

from stgp.models.dnngp import DNNGP
from stgp.models.loading import load

__all__ = ["DNNGP", "load"]
