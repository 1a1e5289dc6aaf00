"""Bayesian space-time exposure models on JAX.

Importing stgp turns on JAX's float64 mode and, if JAX has not started, makes each core a device.
Its names are imported when they are first used.
"""

from typing import TYPE_CHECKING

from stgp._lazy import lazy_names
from stgp._startup import configure_jax
from stgp._version import __version__

configure_jax()

if TYPE_CHECKING:
    from stgp import (
        data,
        datasets,
        distributions,
        evaluation,
        inference,
        kernels,
        plots,
        simulate,
        solvers,
    )
    from stgp import models as models
    from stgp import results as results
    from stgp.data.extrapolation import ExtrapolationWarning
    from stgp.data.reading import read_table
    from stgp.inference import ConvergenceWarning
    from stgp.models import (
        DNNGP,
        CovariateMixture,
        Downscaler,
        ExactGP,
        MarkovCube,
        MultiPollutant,
        MultiSource,
        PredictiveProcess,
        Regression,
        RuralUrban,
        TrendBasis,
        Variant,
        VariantData,
        load,
    )
    from stgp.results import Fit, Prediction
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "ConvergenceWarning": "stgp.inference",
            "ExtrapolationWarning": "stgp.data.extrapolation",
            "Fit": "stgp.results",
            "Prediction": "stgp.results",
            "read_table": "stgp.data.reading",
            "DNNGP": "stgp.models",
            "CovariateMixture": "stgp.models",
            "Downscaler": "stgp.models",
            "ExactGP": "stgp.models",
            "MarkovCube": "stgp.models",
            "MultiPollutant": "stgp.models",
            "MultiSource": "stgp.models",
            "PredictiveProcess": "stgp.models",
            "Regression": "stgp.models",
            "RuralUrban": "stgp.models",
            "TrendBasis": "stgp.models",
            "Variant": "stgp.models",
            "VariantData": "stgp.models",
            "load": "stgp.models",
        },
    )

__all__ = [
    "DNNGP",
    "ConvergenceWarning",
    "CovariateMixture",
    "Downscaler",
    "ExactGP",
    "ExtrapolationWarning",
    "Fit",
    "MarkovCube",
    "MultiPollutant",
    "MultiSource",
    "Prediction",
    "PredictiveProcess",
    "Regression",
    "RuralUrban",
    "TrendBasis",
    "Variant",
    "VariantData",
    "__version__",
    "data",
    "datasets",
    "distributions",
    "evaluation",
    "inference",
    "kernels",
    "load",
    "plots",
    "read_table",
    "simulate",
    "solvers",
]
