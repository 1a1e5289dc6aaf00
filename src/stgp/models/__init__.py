"""The published models."""

from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.dnngp import DNNGP
from stgp.models.loading import load
from stgp.models.rural_urban import RuralUrban

__all__ = ["DNNGP", "ExactGP", "PredictiveProcess", "Regression", "RuralUrban", "load"]
