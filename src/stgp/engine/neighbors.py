"""Plan a program's Vecchia approximation: which readings are nearest depends on its kernels."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from stgp._runtime import to_host
from stgp.engine.bound import Bound
from stgp.engine.readings import processes
from stgp.engine.records import Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Values
from stgp.engine.terms import is_unit
from stgp.kernels import Kernel, Product
from stgp.kernels.base import Share
from stgp.solvers import BlockPlan, VecchiaPlan, block_plan
from stgp.solvers.compiling import quick_jit
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.plan import choose_sets, lay_out

PILOT_NEIGHBORS = 8
LAYERED = "layered"

_BLOCKS_FROM = 10_000  # Places. Fewer are fitted quickly without Vecchia blocks.


def guide(bound: Bound, values: Values, setting: Setting | None = None) -> Kernel:
    """Return one kernel for the solver's processes, weighted as in a typical row."""
    known = {name: np.asarray(values[name], float) for name in bound.sites if name in values}
    table = bound.table._replace(covariates=0 * bound.table.covariates)
    table = table if bound.structure.is_weighted else jax.tree.map(lambda array: array[:1], table)
    kernel = _guide(setting or bound.setting, table, known)
    return jax.tree.map(lambda leaf: to_host(leaf) if isinstance(leaf, jax.Array) else leaf, kernel)


@quick_jit
def _guide(setting: Setting, table: Table, values: Values) -> Kernel:
    kernels = [
        kernel if is_unit(weight) else Product(kernel, Share(jnp.mean(jnp.square(weight))))
        for kernel, weight in processes(replay(setting, table, values), setting, table)
    ]
    return functools.reduce(operator.add, kernels)


def neighbor_sets(bound: Bound) -> str:
    """Return the kind of conditioning sets.

    By default, many places without time get Vecchia blocks, and a local field gets layered sets.
    """
    structure, asked = bound.structure, bound.settings.neighbor_sets
    if "blocks" not in bound.choices:
        is_plain = not (structure.is_weighted or structure.fields or structure.by_vecchia)
        is_plain &= not bound.labels or not bound.encoder.design.formula.special
        is_plain &= not leaves_in(bound) and bound.encoder.clock is None
        is_large = bound.network.sites >= _BLOCKS_FROM
        bound.choices["blocks"] = bool(bound.is_new and asked == "auto" and is_plain and is_large)
    if bound.choices["blocks"]:
        return "blocks"
    return LAYERED if bound.turns_to_layers else asked


def leaves_in(bound: Bound) -> list[np.ndarray]:
    """Return the training arrays from which the solver's weights and noise are computed."""
    dependence = bound.dependence
    sources = dependence.expanded | dependence.noise | dependence.microscale
    leaves = jax.tree.leaves(bound.table)
    return [leaf for i, leaf in enumerate(leaves) if i in sources and leaf.size]


def fixed_plan(
    bound: Bound,
    neighbors: int,
    typical: Kernel | None,
    *,
    shared: bool = True,
    devices: int | None = None,
) -> VecchiaPlan | BlockPlan:
    """Choose conditioning sets under a `typical` kernel. If `shared`, equal matrices are merged."""
    kind = neighbor_sets(bound)
    if kind == "blocks" and shared:
        return block_plan(bound.points.coords, neighbors=neighbors)
    simple = kind == "simple" and neighbors == bound.neighbors  # A pilot's are never simple.
    sets = choose_sets(bound.points, neighbors, typical, simple=simple, layered=kind == LAYERED)
    leaders, rows = None, bound.network.rows
    if arrays := leaves_in(bound):
        first, label = distinct_rows(np.hstack([1.0 * a.reshape(rows, -1) for a in arrays]))
        leaders, shared = first[label].astype(np.int32), shared and len(first) <= rows / 2
    elif bound.structure.is_weighted:  # By one number for all the rows.
        leaders = np.zeros(rows, np.int32)
    return lay_out(bound.points, *sets, shared=shared, leaders=leaders, devices=devices)
