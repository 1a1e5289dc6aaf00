"""Centre a mixture's Vecchia posterior where the exact one lies.

A few neighbours tell little of which component a long-range pattern belongs to. So the weights'
slopes are estimated from part of the evidence, and stray further than their intervals allow. The
exact solver is too slow to sample with, but a few of its gradients find the exact mode. The sampler
then gets the Vecchia density plus a linear term, which gives it the exact gradient there.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from stgp._warnings import warn
from stgp.engine.choice import VECCHIA
from stgp.engine.planning import Planned
from stgp.inference.mode import Laplace, refine, value_and_gradient
from stgp.inference.progress import Progress
from stgp.inference.target import Target, Tilt
from stgp.solvers import network_plan

_MAX_BYTES = 3e9  # Of the exact solver's gradient.
_TOLERANCE, _STEPS = 1.0, 8
# Each parameter's part of the term stops rising this many sds from the mode. If it went on, it
# would make a false mode where the likelihood is flat, as it is at a very fast decay.
_LINEAR_SDS = 3.0


def correct(
    model: Planned, target: Target, laplace: Laplace, progress: Progress
) -> tuple[Target, Laplace]:
    """Return the corrected posterior, or this one if it needs no correction or can have none."""
    network, structure, choice = model.network, model.structure, model.structure.exact
    is_exact = model.solver != VECCHIA or model.neighbors >= network.rows - 1
    if is_exact or structure.changing < 2 or not model.choices["corrected"]:
        return target, laplace
    state = (structure.processes + len(structure.fields) + 1) * network.sites
    if choice is None or 8 * network.times * state**2 > _MAX_BYTES:
        warn(
            "The exact solver cannot check this mixture, so its intervals for the weights' effects "
            "may be too narrow. Compare a fit with twice the neighbors, or one of a shorter period."
        )
        return target, laplace
    inputs = target.arguments[0]
    program = dataclasses.replace(inputs.setting.program, choice=choice)
    setting, plan = inputs.setting._replace(program=program), network_plan(*model.points)
    exact = target.with_arguments(inputs._replace(setting=setting, plan=plan))

    def search() -> Laplace:
        with progress.bar("Finding the exact mode", unit="gradients") as bar:
            return refine(exact, laplace, _TOLERANCE, _STEPS, bar.update)

    with threadpool_limits(1, "blas"):
        center, root, _ = progress.journal.mode(exact, search)
        slope = value_and_gradient(exact, center)[1] - value_and_gradient(target, center)[1]
    most = _LINEAR_SDS * np.abs(slope) * np.linalg.norm(root, axis=1)
    tilt = Tilt(jnp.asarray(center), jnp.asarray(np.asarray(slope)), jnp.asarray(most))
    return dataclasses.replace(target, tilt=tilt), Laplace(center, root)
