"""What sharing kernels among draws does to intervals: python benchmarks/sharing.py FOLDER

The default DNNGP is fitted to the first two weeks of New York's ozone, which leave its parameters
uncertain. Its intervals from the fewest kernels that draws ever share are compared with those in
which every draw has its own, by the dense solver. A simulated network then has just too many
stations for each draw to krige its levels under its own kernel.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import print_table

import stgp
from stgp.engine.fields import sharing, small
from stgp.kernels import Exponential, Gneiting, StationEffect

DRAWS, SEEDS = 2000, 5
NAMES = "Rows", "Daily means", "Places' means"


def widths(fit, new, seed):
    prediction = fit.predict(new, draws=DRAWS, kind="latent", seed=seed, progress=False)
    groups = prediction, prediction.aggregate("date"), prediction.aggregate(["lon", "lat"])
    return np.array([group.summary().eval("upper - lower").mean() for group in groups])


def levels():
    """The new places reach beyond the stations, where the intercept matters most."""
    rng, stations = np.random.default_rng(0), small._OWN_MEANS + 20
    days = pd.Series(range(4), name="date")
    table, new = (
        pd.DataFrame(side * rng.random((count, 2)), columns=["lon", "lat"]).merge(days, how="cross")
        for side, count in ((4, stations), (6, 100))
    )
    kernel = (
        Gneiting(1.0, 1.0, 1.0, 0.5) + Exponential(1.0, 0.5, name="static") + StationEffect(0.1)
    )
    matrix = stgp.solvers.covariance_matrix(
        kernel, table[["lon", "lat"]].values, table["date"].values
    )
    table["v"] = np.linalg.cholesky(matrix + 0.1 * np.eye(len(table))) @ rng.normal(size=len(table))
    fit = stgp.DNNGP("v ~ 1", coords=("lon", "lat"), time="date").fit(table)
    with mock.patch.object(sharing, "_KERNELS", (sharing._KERNELS[0],) * 2):
        shared = np.mean([widths(fit, new, seed) for seed in range(3)], axis=0)
        with mock.patch.object(small, "_OWN_MEANS", stations):
            return shared / np.mean([widths(fit, new, seed) for seed in range(3)], axis=0)


def main(folder):
    table = pd.read_csv(Path(folder, "ny_ozone.csv"))
    table = table[table["date"] < "2006-07-15"]
    model = stgp.DNNGP("ozone ~ max_temp", coords=("lon", "lat"), time="date", transform="sqrt")
    fit, new = model.fit(table[table["holdout"] == 0]), table[table["holdout"] == 1]
    with mock.patch.object(sharing, "_KERNELS", (DRAWS + 2,) * 2):
        own, rows = np.mean([widths(fit, new, seed) for seed in range(2)], axis=0), []
    for solver, most in (("Dense", small.MAX_POINTS), ("Iterative", 0)):
        with (
            mock.patch.object(sharing, "_KERNELS", (sharing._KERNELS[0],) * 2),
            mock.patch.object(small, "MAX_POINTS", most),
        ):
            ratios = np.mean([widths(fit, new, seed) for seed in range(SEEDS)], axis=0) / own
        rows.append({"Solver": solver} | dict(zip(NAMES, ratios.round(3), strict=True)))
    print_table([*rows, {"Solver": "Levels"} | dict(zip(NAMES, levels().round(3), strict=True))])


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
