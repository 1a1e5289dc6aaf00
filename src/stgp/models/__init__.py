"""The published models."""

from typing import TYPE_CHECKING

from stgp._lazy import lazy_names

if TYPE_CHECKING:
    from stgp.engine.data import VariantData
    from stgp.models.baselines import ExactGP, PredictiveProcess, Regression
    from stgp.models.cube import MarkovCube
    from stgp.models.dnngp import DNNGP
    from stgp.models.downscaler import Downscaler
    from stgp.models.loading import load
    from stgp.models.mixture import CovariateMixture
    from stgp.models.multi_pollutant import MultiPollutant
    from stgp.models.multi_source import MultiSource
    from stgp.models.rural_urban import RuralUrban
    from stgp.models.trend_basis import TrendBasis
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
            "Downscaler": "stgp.models.downscaler",
            "MultiPollutant": "stgp.models.multi_pollutant",
            "TrendBasis": "stgp.models.trend_basis",
            "Variant": "stgp.workflow.variant",
        },
    )

__all__ = [
    "DNNGP",
    "CovariateMixture",
    "Downscaler",
    "ExactGP",
    "MarkovCube",
    "MultiPollutant",
    "MultiSource",
    "PredictiveProcess",
    "Regression",
    "RuralUrban",
    "TrendBasis",
    "Variant",
    "VariantData",
    "load",
]
