"""Tables that describe data and compare fits."""

from stgp.evaluation.cross_validation import compare, cross_validate
from stgp.evaluation.effects import covariate_effects
from stgp.evaluation.holdout import holdout_table
from stgp.evaluation.linearization import linearization_error
from stgp.evaluation.split import split_variogram
from stgp.evaluation.validation import local_average, validation_statistics
from stgp.evaluation.variograms import variogram

__all__ = [
    "compare",
    "covariate_effects",
    "cross_validate",
    "holdout_table",
    "linearization_error",
    "local_average",
    "split_variogram",
    "validation_statistics",
    "variogram",
]
