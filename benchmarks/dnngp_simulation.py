"""Rebuild Table 1 of Datta et al. (2016), with its designs and priors on new random data."""

from functools import partial

import numpyro.distributions as dist
from common import split
from runner import Case, measure

import stgp

# The paper's uniform priors on time_decay and space_decay.
BOUNDS = {1: ((1, 100), (0, 50)), 2: ((300, 700), (0, 10)), 3: ((1000, 3000), (0, 10))}
# Its RMSE and coverage, on its own random data.
PUBLISHED = {
    "Exact GP, at its mode": {1: (0.84, 0.956), 2: (0.53, 0.964), 3: (0.78, 0.928)},
    "Simple DNNGP": {1: (0.84, 0.960), 2: (0.53, 0.938), 3: (0.77, 0.956)},
    "Adaptive DNNGP": {1: (0.84, 0.926), 2: (0.53, 0.940), 3: (0.77, 0.956)},
    "Predictive process, at its mode": {1: (0.95, 0.946), 2: (0.71, 0.930), 3: (0.92, 0.914)},
}


def build(method, design):
    """Return the model, and the options of its fit."""
    shared = {"formula": "value ~ z", "coords": ("x", "y"), "time": "t"}
    shared["kernel"] = stgp.kernels.Gneiting()
    shared["priors"] = {
        "variance": dist.InverseGamma(2, 1),
        "nugget": dist.InverseGamma(2, 0.1),
        "time_decay": dist.Uniform(*BOUNDS[design][0]),
        "space_decay": dist.Uniform(*BOUNDS[design][1]),
    }
    if method.startswith("Exact"):
        return stgp.ExactGP(**shared), {"sampler": "mode"}
    if method.startswith("Predictive"):
        return stgp.PredictiveProcess(**shared, knots=(8, 8, 8)), {"sampler": "mode"}
    return stgp.DNNGP(**shared, latent=True, neighbor_sets=method.split()[0].lower()), {}


def score(method, design):
    table, (model, options) = stgp.simulate.dnngp_cube(design), build(method, design)
    train, test = split(table, "value")
    fit = model.fit(train, **options, progress=False)
    scores = fit.predict(test, draws=400, progress=False).score(test["value"])
    rmse, coverage = PUBLISHED[method][design]
    row = {"RMSE": scores["rmse"], "The paper's RMSE": f"{rmse:.2f}"}
    row |= {"Coverage": scores["coverage"], "The paper's coverage": coverage}
    if options:
        return row
    summary, truth = fit.summary(), table.attrs["truth"]
    inside = sum(own["lower"] <= truth[name] <= own["upper"] for name, own in summary.iterrows())
    return row | {"True values covered": f"{inside} of {len(summary)}", "Converged": fit.converged}


if __name__ == "__main__":
    measure(
        dnngp_simulation=[
            Case({"Set": design, "Model": method}, partial(score, method, design), timed=False)
            for design in BOUNDS
            for method in PUBLISHED
        ]
    )
