"""The published models."""

from stgp.engine.data import VariantData
from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
from stgp.models.cube import MarkovCube
from stgp.models.dnngp import DNNGP
from stgp.models.loading import load
from stgp.models.mixture import CovariateMixture
from stgp.models.multi_source import MultiSource
from stgp.models.rural_urban import RuralUrban
from stgp.workflow.variant import Variant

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
