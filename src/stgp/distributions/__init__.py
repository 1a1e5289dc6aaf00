"""NumPyro distributions over the solvers."""

from stgp.distributions.regression import VecchiaRegression
from stgp.distributions.vecchia import Vecchia

__all__ = ["Vecchia", "VecchiaRegression"]
