"""The models against which Datta et al. (2016) compare the DNNGP."""

from stgp.models.baselines.exact import ExactGP
from stgp.models.baselines.predictive_process import PredictiveProcess
from stgp.models.baselines.regression import Regression

__all__ = ["ExactGP", "PredictiveProcess", "Regression"]
