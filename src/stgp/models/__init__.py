"""The published models."""

from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.dnngp import DNNGP
from stgp.models.loading import load

__all__ = ["DNNGP", "ExactGP", "PredictiveProcess", "Regression", "load"]
