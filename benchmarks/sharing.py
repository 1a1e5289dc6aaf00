"""What sharing kernels among draws does to intervals: python benchmarks/sharing.py FOLDER

The default DNNGP is fitted to the first two weeks of New York's ozone, which leave its parameters
uncertain. Its intervals from the fewest kernels that draws ever share are compared with those in
which every draw has its own, by the dense solver.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import print_table

import stgp
from stgp.models.fields import sharing, small

DRAWS, SEEDS = 2000, 5


def widths(fit, new, seed):
    prediction = fit.predict(new, draws=DRAWS, kind="latent", seed=seed, progress=False)
    groups = prediction, prediction.aggregate("date"), prediction.aggregate(["lon", "lat"])
    return np.array([group.summary().eval("upper - lower").mean() for group in groups])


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
        names = "Rows", "Daily means", "Places' means"
        rows.append({"Solver": solver} | dict(zip(names, ratios.round(3), strict=True)))
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
