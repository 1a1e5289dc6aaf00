"""Structured linear algebra for Gaussian fields."""

from stgp.solvers.dense import covariance_matrix
from stgp.solvers.plan import VecchiaPlan, vecchia_plan

__all__ = ["VecchiaPlan", "covariance_matrix", "vecchia_plan"]
