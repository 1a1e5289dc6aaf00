"""NumPyro distributions of Gaussian processes and Markov random fields, for your own programs.

They all work under `jit`, `vmap` and `pmap`, with each of the chain methods of NumPyro's `MCMC`,
and inside its `scan`. They need float64, which importing stgp turns on, and raise a `RuntimeError`
if it has been turned off.
"""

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
