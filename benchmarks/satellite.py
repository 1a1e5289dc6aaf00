"""Choose the satellite's model from its training rows alone: python benchmarks/satellite.py FOLDER

Each candidate is fitted at its mode. The clouds' own shapes are then moved to two other places,
and the training pixels that each hides are predicted from the rest.
"""

import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import print_table

import stgp
from stgp.kernels import Anisotropic, Exponential, Matern

TWO_RANGES = {
    "kernel": Anisotropic(Matern(smoothness=1.5, name="short") + Exponential()),
    "priors": {"short_space_decay": dist.LogNormal(np.log(100), 1.0)},
}
CANDIDATES = [
    ("temp ~ 1", {"kernel": Exponential()}),
    ("temp ~ x + y", {"kernel": Exponential()}),
    ("temp ~ x + y", {"kernel": Anisotropic(Exponential())}),
    ("temp ~ x + y", TWO_RANGES),
]
SHIFTS = (130, 250), (190, 100)


def main(folder):
    table = pd.read_csv(Path(folder, "satellite_temps.csv.gz"))
    clouds = (table["holdout"] == 1).to_numpy().reshape(300, 500)
    masks = [np.roll(clouds, shift, (0, 1)).ravel() for shift in SHIFTS]
    table = table[table["holdout"] == 0].dropna(subset="temp")
    rows = []
    for formula, settings in CANDIDATES:
        model, kernel = stgp.DNNGP(formula, coords=("x", "y"), **settings), settings["kernel"]
        fit = model.fit(table, sampler="mode", progress=False)
        fixed = fit.summary()["mean"].to_dict()
        model, scores = stgp.DNNGP(formula, coords=("x", "y"), kernel=kernel, priors=fixed), []
        for hidden in (mask[table.index] for mask in masks):
            rest = model.fit(table[~hidden], sampler="mode", draws=4, chains=1, progress=False)
            prediction = rest.predict(table[hidden], draws=100, progress=False)
            scores.append(prediction.score(table["temp"][hidden]))
        density = f"{float(fit.idata['sample_stats']['lp'].mean()):,.0f}"
        found = pd.DataFrame(scores).mean()[["rmse", "crps", "interval_score"]].round(3).to_dict()
        rows.append({"Mean": formula, "Kernel": kernel, "Log density": density} | found)
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
