"""NumPyro distributions over the solvers."""

from stgp.distributions.network import Kronecker, StateSpace, StateSpaceRegression
from stgp.distributions.regression import VecchiaRegression
from stgp.distributions.vecchia import Vecchia

__all__ = ["Kronecker", "StateSpace", "StateSpaceRegression", "Vecchia", "VecchiaRegression"]
