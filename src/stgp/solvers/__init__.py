"""Structured linear algebra for Gaussian fields."""

from stgp.solvers.adaptive import AdaptivePlan, adaptive_plan
from stgp.solvers.dense import covariance_matrix
from stgp.solvers.network import NetworkPlan, network_plan
from stgp.solvers.plan import VecchiaPlan, vecchia_plan

__all__ = [
    "AdaptivePlan",
    "NetworkPlan",
    "VecchiaPlan",
    "adaptive_plan",
    "covariance_matrix",
    "network_plan",
    "vecchia_plan",
]
