"""The published models."""

from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.dnngp import DNNGP
from stgp.models.loading import load
from stgp.models.mixture import CovariateMixture
from stgp.models.rural_urban import RuralUrban

__all__ = [
    "DNNGP",
    "CovariateMixture",
    "ExactGP",
    "PredictiveProcess",
    "Regression",
    "RuralUrban",
    "load",
]
