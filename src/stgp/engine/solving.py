"""Lay the readings out for the chosen solver, and build it from kernels, weights and noise."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.choice import BANDED, DENSE, INDEPENDENT, KRONECKER
from stgp.engine.records import PerRow
from stgp.engine.terms import is_unit
from stgp.kernels import Kernel
from stgp.solvers import AdaptivePlan, BandedPlan, BlockPlan, NetworkPlan, VecchiaPlan
from stgp.solvers.dense import Dense
from stgp.solvers.independent import Independent
from stgp.solvers.interface import Likelihood
from stgp.solvers.network.averaged import AveragedPlan, AveragedSum, averaged_plan
from stgp.solvers.network.banded import BandedSum, banded_plan, tapered
from stgp.solvers.network.kronecker import KroneckerProduct
from stgp.solvers.network.plan import network_plan
from stgp.solvers.network.separable import separate
from stgp.solvers.network.state_space import MarkovSum, refuse_large
from stgp.solvers.points import Points
from stgp.solvers.vecchia.solver import VecchiaCovariance
from stgp.solvers.vecchia.weighted import Weighted


class DensePlan(NamedTuple):
    points: Points
    reading: np.ndarray | None


Plan: TypeAlias = (
    DensePlan | NetworkPlan | AveragedPlan | BandedPlan | VecchiaPlan | BlockPlan | AdaptivePlan
)


def exact_plan(
    solver: str, points: Points, reading: np.ndarray | None, fields: int, reach: float
) -> Plan | None:
    """Lay out the rows for any solver but Vecchia, whose plan depends on the parameters."""
    if solver == INDEPENDENT:
        return None
    if solver == DENSE:
        return DensePlan(points, reading)
    if solver == BANDED:
        return banded_plan(*points, reach, reading=reading)
    network = network_plan(*points)
    if solver == KRONECKER:
        return network
    sums = None if reading is None else averaged_plan(network, reading)
    refuse_large(network, fields, 0 if sums is None else sums.ending.shape[1])
    return network if sums is None else sums


def weights_of(fields: Sequence[tuple[Kernel, PerRow]], rows: int) -> jax.Array:
    return jnp.column_stack([jnp.full(rows, weight, float) for _, weight in fields])


def as_one(fields: Sequence[tuple[Kernel, PerRow]], rows: int) -> Kernel | Weighted:
    if len(fields) == 1 and is_unit(fields[0][1]):
        return fields[0][0]
    return Weighted([kernel for kernel, _ in fields], weights_of(fields, rows))


def build_solver(
    solver: str,
    plan: Plan | None,
    fields: Sequence[tuple[Kernel, PerRow]],
    noise: PerRow,
    rows: int,
    readings: int,
    *,
    reverse_only: bool = False,
) -> Likelihood:
    """Build a solver, whose weights belong to the `rows` and whose noise to the `readings`."""
    kernels, each = [kernel for kernel, _ in fields], jnp.full(readings, noise, float)
    if plan is None:
        return Independent(each)
    weights = weights_of(fields, rows)
    if isinstance(plan, AdaptivePlan):
        plan = plan.select(functools.reduce(operator.add, kernels))
    if isinstance(plan, VecchiaPlan | BlockPlan):
        return VecchiaCovariance(as_one(fields, rows), noise, plan)
    if isinstance(plan, DensePlan):
        # Without jitter, so that a kernel that is singular here is refused.
        return Dense(kernels, plan.points, weights, each, plan.reading, jitter=0.0)
    if isinstance(plan, BandedPlan):
        bands = tuple(tapered(kernel, plan) for kernel in kernels)
        return BandedSum(bands, plan.network, weights, each, plan)
    separable = tuple(map(separate, kernels))
    if isinstance(plan, AveragedPlan):
        return AveragedSum(separable, plan.network, weights, each, plan)
    if solver == KRONECKER:
        return KroneckerProduct(separable, plan, weights, each, jnp.ones(len(plan.sites)))
    return MarkovSum(separable, plan, weights, each, reverse_only)
