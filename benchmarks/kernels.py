"""Time the Vecchia log likelihood by kernel and layout."""

from functools import partial

import jax
import numpy as np
from common import seconds
from runner import Case, measure

from stgp.distributions import Vecchia
from stgp.kernels import Exponential, Gneiting, Matern
from stgp.solvers import vecchia_plan

SIZE = 10_000
KERNELS = {
    "Exponential": Exponential(1.0, 10.0),
    "Matern 3/2": Matern(1.0, 10.0, 1.5),
    "Gneiting": Gneiting(1.0, 10.0, 1.0, 0.5),
    "Matern 0.8": Matern(1.0, 10.0, 0.8),
    "Matern 0.8, differentiable in the smoothness": Matern(1.0, 10.0, np.array(0.8)),
}


@jax.jit
def log_prob(kernel, plan, y):
    return Vecchia(kernel, plan, nugget=0.1).log_prob(y)


def timed():
    rng = np.random.default_rng(1)
    day, station = np.divmod(rng.choice(50 * 210, SIZE, replace=False), 50)
    plans = {
        "Scattered, ms": vecchia_plan(rng.random((SIZE, 2)), rng.uniform(0, 20, SIZE)),
        "50 stations, ms": vecchia_plan(rng.random((50, 2))[station], day),
    }
    y, rows = rng.normal(size=SIZE), []
    for name, kernel in KERNELS.items():
        rows.append({"Kernel": name})
        for layout, plan in plans.items():
            times = [seconds(partial(log_prob, kernel, plan, y)) for _ in range(8)]
            rows[-1][layout] = 1000 * np.median(times[1:])
    return rows


if __name__ == "__main__":
    measure(kernels=[Case({"_case": "all"}, timed)])
