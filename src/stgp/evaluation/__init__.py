"""Tables that describe data and compare fits."""

from stgp.evaluation.effects import covariate_effects
from stgp.evaluation.holdout import holdout_table
from stgp.evaluation.linearization import linearization_error
from stgp.evaluation.validation import local_average, validation_statistics
from stgp.evaluation.variogram import split_variogram

__all__ = [
    "covariate_effects",
    "holdout_table",
    "linearization_error",
    "local_average",
    "split_variogram",
    "validation_statistics",
]
