"""Bayesian space-time exposure models on JAX.

Importing stgp turns on JAX's float64 mode and, if JAX has not started, makes each core a device.
"""

from stgp import _runtime  # noqa: F401  # First, before anything can start JAX.

# isort: split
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
from stgp._version import __version__
from stgp.data.extrapolation import ExtrapolationWarning
from stgp.data.reading import read_table
from stgp.inference import ConvergenceWarning
from stgp.models import (
    DNNGP,
    CovariateMixture,
    ExactGP,
    MarkovCube,
    MultiSource,
    PredictiveProcess,
    Regression,
    RuralUrban,
    Variant,
    VariantData,
    load,
)
from stgp.results import Fit, Prediction

__all__ = [
    "DNNGP",
    "ConvergenceWarning",
    "CovariateMixture",
    "ExactGP",
    "ExtrapolationWarning",
    "Fit",
    "MarkovCube",
    "MultiSource",
    "Prediction",
    "PredictiveProcess",
    "Regression",
    "RuralUrban",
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
