"""Give a bound program's data the plan of its solver."""

import functools
from typing import cast

import jax
import numpy as np

from stgp.engine.bound import Bound
from stgp.engine.choice import VECCHIA
from stgp.engine.gaussian import FEW_READINGS
from stgp.engine.neighbors import fixed_plan, guide, neighbor_sets
from stgp.engine.readings import Inputs
from stgp.engine.runs import Values
from stgp.engine.solving import Plan, exact_plan
from stgp.inference.target import Target
from stgp.kernels import Kernel
from stgp.solvers import AdaptivePlan, VecchiaPlan
from stgp.solvers.native import library
from stgp.solvers.vecchia.adaptive import lay_out_adaptive
from stgp.solvers.vecchia.padding import pad_plan, pad_rows, padded_rows


class Planned(Bound):
    """A bound program that can lay its readings out."""

    may_pad = True  # Whether dummy rows may be added, since only the log density is used.

    def planned(self, typical: Values | None = None) -> Inputs:
        """Return the data as they were fitted. `typical` serves a fit that saved no guide."""
        if self.solver != VECCHIA:
            return self.inputs._replace(latent=self.latent(), plan=self.exact_plan)
        plan = self.adaptive_plan() or self.vecchia_plan(self.neighbors, self.guide(typical))
        return self.inputs._replace(latent=self.latent(), plan=plan)

    def vecchia_plan(self, neighbors: int, typical: Kernel | None) -> Plan:
        return fixed_plan(self, neighbors, typical)

    def padded(self, inputs: Inputs) -> Inputs:
        """Pad a small network's data to a standard shape, so that fits share compiled code."""
        plan, rows = inputs.plan, self.network.rows
        suits = self.may_pad and self.network.repeated and neighbor_sets(self) != "adaptive"
        if not suits or rows > FEW_READINGS or not library.in_use():
            return inputs
        if not isinstance(plan, VecchiaPlan) or plan.table is None or plan.devices > 1:
            return inputs
        count, plan = padded_rows(rows), pad_plan(plan, min(self.neighbors, rows - 1))
        table, y = jax.tree.map(lambda array: pad_rows(array, count), (inputs.table, inputs.y))
        return inputs._replace(table=table, y=y, plan=plan)

    def adaptive_plan(self) -> AdaptivePlan | None:
        if neighbor_sets(self) != "adaptive":
            return None
        self.refuse_adaptive_weights()
        return lay_out_adaptive(self.points, self.neighbors, self.open_kernel())

    def refuse_adaptive_weights(self) -> None:
        if self.structure.is_weighted:
            raise ValueError(
                "Adaptive neighbours need a stationary kernel, and no weights, such as those of "
                "vary(). Use neighbor_sets='auto' or 'simple'."
            )

    def open_kernel(self) -> Kernel:
        """Return the solver's kernel, with None for what is estimated."""
        kernel = guide(self, {})
        values = kernel.parameters()
        estimated = [name for name in values if isinstance(values[name], np.ndarray)]
        return kernel.with_parameters(dict.fromkeys(estimated))

    def guide(self, typical: Values | None = None) -> Kernel | None:
        """Return the kernel that chose the neighbours, if any did."""
        values = cast(Values | None, self.choices.get("guide"))
        values = typical if values is None and self.structure.by_vecchia else values
        return None if values is None else guide(self, values)

    def note_guide(self, target: Target, position: np.ndarray) -> None:
        """Save the parameters at a position, as those under which neighbours are chosen."""
        values = target.values(position, [k for k in self.sites if k not in self.structure.reports])
        self.choices["guide"] = {name: value.tolist() for name, value in values.items()}

    @functools.cached_property
    def exact_plan(self) -> Plan | None:
        reading, structure = cast(np.ndarray | None, self.table.reading), self.structure
        return exact_plan(self.solver, self.points, reading, structure.processes, structure.reach)
