"""The published models."""

from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.cube import MarkovCube
from stgp.models.dnngp import DNNGP
from stgp.models.loading import load
from stgp.models.mixture import CovariateMixture
from stgp.models.multi_source import MultiSource
from stgp.models.rural_urban import RuralUrban
from stgp.models.variant import Variant, VariantData

__all__ = [
    "DNNGP",
    "CovariateMixture",
    "ExactGP",
    "MarkovCube",
    "MultiSource",
    "PredictiveProcess",
    "Regression",
    "RuralUrban",
    "Variant",
    "VariantData",
    "load",
]
