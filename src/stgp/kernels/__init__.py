"""Covariance functions of distance and time lag, as pytrees that compose with ``+`` and ``*``."""

from stgp.kernels.base import Kernel, Parameter, Product, Sum
from stgp.kernels.bessel import bessel_k
from stgp.kernels.gneiting import Gneiting
from stgp.kernels.matern import Exponential, Matern, TemporalExponential, TemporalMatern
from stgp.kernels.mixture import Mixture
from stgp.kernels.station import StationEffect

__all__ = [
    "Exponential",
    "Gneiting",
    "Kernel",
    "Matern",
    "Mixture",
    "Parameter",
    "Product",
    "StationEffect",
    "Sum",
    "TemporalExponential",
    "TemporalMatern",
    "bessel_k",
]
