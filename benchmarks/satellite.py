"""Choose the satellite's model from its training rows alone: python benchmarks/satellite.py FOLDER

Each candidate is fitted at its mode. The clouds' own shapes are then moved to eight other places,
and 600 of the training pixels that each hides are kriged from the rest, with 25 neighbours: the
nearest, or those that `predict` takes inside a gap.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import print_table
from scipy.spatial import KDTree

import stgp
from stgp.kernels import Anisotropic, Exponential, Matern
from stgp.solvers import covariance_matrix
from stgp.solvers.vecchia.grouping import reach_across_gaps

TWO_RANGES = Matern(smoothness=1.5, name="short") + Exponential()
CANDIDATES = [
    ("temp ~ 1", Exponential()),
    ("temp ~ x + y", Exponential()),
    ("temp ~ x + y", Anisotropic(Exponential())),
    ("temp ~ x + y", Anisotropic(TWO_RANGES)),
]
SHIFTS = (70, 0), (130, 250), (190, 100), (240, 330)


def main(folder):
    table = pd.read_csv(Path(folder, "satellite_temps.csv.gz"))
    table["temp"] = table["temp"].where(table["holdout"] == 0)
    places, seen = table[["x", "y"]].to_numpy(), table["temp"].notna().to_numpy()
    clouds, rng = (table["holdout"] == 1).to_numpy().reshape(300, 500), np.random.default_rng(0)
    sets = {"The nearest": [], "Across gaps": []}
    for mask in (
        np.roll(c, shift, (0, 1)).ravel() for c in (clouds, clouds[::-1, ::-1]) for shift in SHIFTS
    ):
        known, hidden = (
            np.flatnonzero(seen & ~mask),
            rng.choice(np.flatnonzero(seen & mask), 600, False),
        )
        nearest = KDTree(places[known]).query(places[hidden], 25)[1]
        across = reach_across_gaps(places[known], places[hidden], nearest)
        for found, chosen in zip(sets.values(), (nearest, across), strict=True):
            found.extend(np.column_stack([known[chosen], hidden]))

    rows = []
    for formula, kernel in CANDIDATES:
        free = [name for name, value in kernel.parameters().items() if value is None]
        priors = {"short_space_decay": dist.LogNormal(np.log(100), 1.0)} if len(free) > 4 else {}
        model = stgp.DNNGP(formula, coords=("x", "y"), kernel=kernel, priors=priors)
        fit = model.fit(table, sampler="mode", progress=False)
        mean, rmse = fit.summary()["mean"], {}
        fitted = kernel.with_parameters({name: mean[name] for name in free})
        residuals = (
            table["temp"].to_numpy()
            - places @ [mean.get("x", 0), mean.get("y", 0)]
            - mean["Intercept"]
        )
        for name, members in sets.items():
            matrices = jax.vmap(lambda one, k=fitted: covariance_matrix(k, one))(places[members])
            roots = np.linalg.cholesky(matrices + mean["nugget"] * np.eye(26))
            errors = (
                np.linalg.solve(roots, residuals[members][..., None])[:, -1, 0] * roots[:, -1, -1]
            )
            rmse[name] = f"{np.sqrt(np.mean(errors**2)):.3f}"
        density = f"{float(fit.idata['sample_stats']['lp'].mean()):,.0f}"
        rows.append({"Mean": formula, "Kernel": kernel, "Log density": density} | rmse)
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
