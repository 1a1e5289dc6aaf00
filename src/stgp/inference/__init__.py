"""Posterior sampling: for any NumPyro program with continuous parameters, or by Gibbs blocks."""

from stgp.inference.blocks import ConjugateBlock
from stgp.inference.collecting import Samples
from stgp.inference.diagnostics import ConvergenceWarning
from stgp.inference.interface import find_mode, sample_gibbs, sample_posterior
from stgp.inference.metropolis_block import MetropolisBlock
from stgp.inference.nuts_block import NutsBlock
from stgp.inference.target import COMPOSED

__all__ = [
    "COMPOSED",
    "ConjugateBlock",
    "ConvergenceWarning",
    "MetropolisBlock",
    "NutsBlock",
    "Samples",
    "find_mode",
    "sample_gibbs",
    "sample_posterior",
]
