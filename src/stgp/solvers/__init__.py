"""Structured linear algebra for Gaussian processes and Markov random fields.

A plan holds everything about a set of points that does not depend on the parameters. Build it once,
and give it to a distribution of `stgp.distributions`.
"""

from stgp.solvers.dense import covariance_matrix
from stgp.solvers.gmrf.structure import Structure, car_structure, random_walk_structure
from stgp.solvers.network.banded import BandedPlan, banded_plan
from stgp.solvers.network.plan import NetworkPlan, network_plan
from stgp.solvers.vecchia.adaptive import AdaptivePlan, adaptive_plan
from stgp.solvers.vecchia.blocks import BlockPlan, block_plan
from stgp.solvers.vecchia.plan import VecchiaPlan, vecchia_plan

__all__ = [
    "AdaptivePlan",
    "BandedPlan",
    "BlockPlan",
    "NetworkPlan",
    "Structure",
    "VecchiaPlan",
    "adaptive_plan",
    "banded_plan",
    "block_plan",
    "car_structure",
    "covariance_matrix",
    "network_plan",
    "random_walk_structure",
    "vecchia_plan",
]
