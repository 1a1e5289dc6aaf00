"""Tables that describe data and compare fits."""

from stgp.evaluation.effects import covariate_effects
from stgp.evaluation.holdout import holdout_table
from stgp.evaluation.variogram import split_variogram

__all__ = ["covariate_effects", "holdout_table", "split_variogram"]
