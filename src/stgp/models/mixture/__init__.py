"""The covariate-dependent covariance model of Reich, Eidsvik, Guindani, Nail and Schmidt (2011)."""

from stgp.models.mixture.model import CovariateMixture

__all__ = ["CovariateMixture"]
