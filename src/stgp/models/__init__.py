"""The published models."""

from typing import TYPE_CHECKING

from stgp._lazy import lazy_names

if TYPE_CHECKING:
    from stgp.engine.data import VariantData
    from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
    from stgp.models.cube import MarkovCube
    from stgp.models.dnngp import DNNGP
    from stgp.models.loading import load
    from stgp.models.mixture import CovariateMixture
    from stgp.models.multi_source import MultiSource
    from stgp.models.rural_urban import RuralUrban
    from stgp.workflow.variant import Variant
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "VariantData": "stgp.engine.data",
            "ExactGP": "stgp.models.baselines",
            "PredictiveProcess": "stgp.models.baselines",
            "Regression": "stgp.models.baselines",
            "MarkovCube": "stgp.models.cube",
            "DNNGP": "stgp.models.dnngp",
            "load": "stgp.models.loading",
            "CovariateMixture": "stgp.models.mixture",
            "MultiSource": "stgp.models.multi_source",
            "RuralUrban": "stgp.models.rural_urban",
            "Variant": "stgp.workflow.variant",
        },
    )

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
