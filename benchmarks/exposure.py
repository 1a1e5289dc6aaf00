"""The coverage of exposure estimates."""

import warnings

import numpy as np
import pandas as pd
from runner import Case, measure

import stgp
from stgp.kernels import Exponential, Gneiting, StationEffect

REPLICATES, STATIONS, AREAS, CELLS, DAYS = 50, 20, 6, 5, 60


def coverage():
    """Each area has a few cells in a 60 km square. All the parameters are estimated."""
    rng = np.random.default_rng(0)
    centres = np.repeat(600 * rng.random((AREAS, 2)), CELLS, axis=0)
    places = np.vstack([600 * rng.random((STATIONS, 2)), centres + 60 * rng.random(centres.shape)])
    table = pd.DataFrame(places, columns=["x", "y"]).rename_axis("cell").reset_index()
    table["area"] = (table["cell"] - STATIONS) // CELLS
    table = table.merge(pd.Series(range(DAYS), name="day"), how="cross")
    kernel = Gneiting(1.0, 0.003, 1.4, 0.4) + Exponential(0.1, 0.006, name="static")
    kernel += StationEffect(0.04)
    matrix = stgp.solvers.covariance_matrix(kernel, table[["x", "y"]].values, table["day"].values)
    root, known = np.linalg.cholesky(matrix), table["area"] < 0
    # Simple sets keep their shapes from one data set to the next, so the fits compile once.
    settings = {"coords": ("x", "y"), "time": "day", "transform": "sqrt", "neighbor_sets": "simple"}
    model, found = stgp.DNNGP("pm10 ~ 1", **settings, neighbors=16), []
    groups = {
        "A place, 60 days": "cell",
        "An area, one day": ["area", "day"],
        "An area, 60 days": "area",
    }
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)
    for seed in range(REPLICATES):
        latent = 6 + root @ rng.normal(size=len(table))
        table = table.assign(truth=latent**2, pm10=(latent + rng.normal(0, 0.3, len(table))) ** 2)
        fit, new = model.fit(table[known], draws=100, seed=seed, progress=False), table[~known]
        joint = fit.predict(new, draws=400, kind="latent", seed=seed, progress=False)
        apart = stgp.Prediction(rng.permuted(joint.draws.to_numpy(), axis=0), new, "pm10")
        for name, by in groups.items():
            truth = new.groupby(by)["truth"].mean()
            shares = [p.aggregate(by).score(truth)["coverage"] for p in (joint, apart)]
            found.append((name, *shares))
    found = pd.DataFrame(found, columns=["Mean over", "Joint draws", "Independent draws"])
    groups = found.groupby("Mean over", sort=False)
    cells = groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format)
    return cells.reset_index().to_dict("records")


if __name__ == "__main__":
    measure(exposure=[Case({"_case": "all"}, coverage, timed=False)])
