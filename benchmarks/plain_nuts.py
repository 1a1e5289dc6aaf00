"""NumPyro's default NUTS on a plain Vecchia model: python benchmarks/plain_nuts.py FOLDER [SECONDS]

The model is the default DNNGP's covariance on de_pm10_2005.csv, written with ``vmap(cholesky)``.
One chain starts near the mode, and is stopped after some seconds. Every draw that it made, warm-up
included, counts as an independent one, and compiling is free. So its rate is an upper bound.
"""

import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import print_table
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS, init_to_value

import stgp

START = {"variance": 0.9, "space_decay": 0.002, "time_decay": 2.0, "static_variance": 0.1}
START |= {"static_space_decay": 0.01, "station_variance": 0.1, "nugget": 0.05}


def program(distance, lag, values, empty):
    v = {k: numpyro.sample(k, dist.LogNormal(np.log(median), 1.5)) for k, median in START.items()}
    interaction, mean = (
        numpyro.sample("interaction", dist.Uniform()),
        numpyro.sample("mean", dist.Normal(4, 5)),
    )

    def conditional(distance, lag, values, empty):
        psi = (1 + v["time_decay"] * lag**2) ** interaction
        matrix = v["variance"] / psi * jnp.exp(-v["space_decay"] * distance / jnp.sqrt(psi))
        matrix += v["static_variance"] * jnp.exp(-v["static_space_decay"] * distance)
        matrix += v["station_variance"] * (distance == 0) + jnp.diag(v["nugget"] + 1e12 * empty)
        root = jnp.linalg.cholesky(matrix)
        return (
            -jnp.log(root[-1, -1]) - solve_triangular(root, values - mean, lower=True)[-1] ** 2 / 2
        )

    numpyro.factor("y", jax.vmap(conditional)(distance, lag, values, empty).sum())


def sample(folder):
    table = pd.read_csv(Path(folder, "de_pm10_2005.csv"), parse_dates=["date"]).query(
        "holdout == 0"
    )
    places, days = table[["x_m", "y_m"]].to_numpy() / 1000, table["date"].dt.day_of_year.to_numpy()
    sets = np.column_stack(
        [stgp.solvers.vecchia_plan(places, days).neighbors, np.arange(len(days))]
    )
    distance = np.linalg.norm(places[sets][:, None] - places[sets][:, :, None], axis=3)
    lag, y = 1.0 * (days[sets][:, None] - days[sets][:, :, None]), np.sqrt(table["pm10"].to_numpy())
    data = jax.device_put((distance, lag, y[sets], sets < 0))
    kernel = NUTS(
        program, init_strategy=init_to_value(values=START | {"interaction": 0.4, "mean": 4.0})
    )
    state = kernel.init(jax.random.key(0), 1000, None, data, {})
    step = jax.jit(lambda state, data: kernel.sample(state, data, {})).lower(state, data).compile()
    print(0, flush=True)
    while True:
        state = step(state, data)
        print(int(state.num_steps), flush=True)


def main(folder, limit="60"):
    command = [sys.executable, __file__, "--child", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        if not child.stdout.readline():
            sys.exit("The sampler did not start.")
        time.sleep(float(limit))
        child.kill()
        steps = [int(line) for line in child.stdout]
    row = {"Seconds": limit, "Draws": len(steps), "Their gradients": sum(steps)}
    print_table([row | {"ESS per second, at most": f"{(len(steps) + 1) / float(limit):.2f}"}])


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sample(sys.argv[2]) if sys.argv[1] == "--child" else main(*sys.argv[1:])
