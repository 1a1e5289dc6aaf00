"""Covariance functions of distance and time lag, as pytrees that compose with `+` and `*`."""

from stgp.kernels.anisotropic import Anisotropic
from stgp.kernels.base import Kernel, Parameter, Product, Sum
from stgp.kernels.bessel import bessel_k
from stgp.kernels.gneiting import Gneiting
from stgp.kernels.matern import Exponential, Matern, TemporalExponential, TemporalMatern
from stgp.kernels.mixture import Mixture
from stgp.kernels.periodic import TemporalPeriodic
from stgp.kernels.product_sum import ProductSum
from stgp.kernels.station import StationEffect
from stgp.kernels.taper import TemporalTaper

__all__ = [
    "Anisotropic",
    "Exponential",
    "Gneiting",
    "Kernel",
    "Matern",
    "Mixture",
    "Parameter",
    "Product",
    "ProductSum",
    "StationEffect",
    "Sum",
    "TemporalExponential",
    "TemporalMatern",
    "TemporalPeriodic",
    "TemporalTaper",
    "bessel_k",
]
