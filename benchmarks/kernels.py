"""Time the Vecchia log likelihood by kernel and layout: python benchmarks/kernels.py"""

from functools import partial

import jax
import numpy as np
from common import print_table, seconds

from stgp.distributions import Vecchia
from stgp.kernels import Exponential, Gneiting, Matern
from stgp.solvers import vecchia_plan

SIZE = 10_000
KERNELS = {
    "Exponential": Exponential(1.0, 10.0),
    "Matern 3/2": Matern(1.0, 10.0, 1.5),
    "Gneiting (6.1)": Gneiting(1.0, 10.0, 1.0, 0.5),
    "Matern 0.8": Matern(1.0, 10.0, 0.8),
    "Matern 0.8, differentiable in it": Matern(1.0, 10.0, np.array(0.8)),
}


@jax.jit
def log_prob(kernel, plan, y):
    return Vecchia(kernel, plan, nugget=0.1).log_prob(y)


def main():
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
            rows[-1][layout] = f"{1000 * np.median(times[1:]):.0f}"
    print_table(rows)


if __name__ == "__main__":
    main()
