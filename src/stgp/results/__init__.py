"""Fits, predictions, scores and the file format."""

from stgp.results.fit import Fit
from stgp.results.prediction import Prediction

__all__ = ["Fit", "Prediction"]
