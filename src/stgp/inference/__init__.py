"""Posterior sampling for any NumPyro program with continuous parameters."""

from stgp.inference.diagnostics import ConvergenceWarning
from stgp.inference.sampling import Samples, find_mode, sample_posterior
from stgp.inference.target import COMPOSED

__all__ = ["COMPOSED", "ConvergenceWarning", "Samples", "find_mode", "sample_posterior"]
