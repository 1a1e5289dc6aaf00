"""NumPyro distributions over the solvers."""

from stgp.distributions.banded import Banded, BandedRegression
from stgp.distributions.gmrf import IntrinsicCAR, KroneckerInteraction, RandomWalk
from stgp.distributions.network import Kronecker, StateSpace, StateSpaceRegression
from stgp.distributions.regression import VecchiaRegression
from stgp.distributions.vecchia import Vecchia

__all__ = [
    "Banded",
    "BandedRegression",
    "IntrinsicCAR",
    "Kronecker",
    "KroneckerInteraction",
    "RandomWalk",
    "StateSpace",
    "StateSpaceRegression",
    "Vecchia",
    "VecchiaRegression",
]
