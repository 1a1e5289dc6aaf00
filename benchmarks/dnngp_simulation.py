"""Rebuild Table 1 of Datta et al. (2016): three simulated data sets, each fitted by five models.

Usage: python benchmarks/dnngp_simulation.py [DATA_SET ...]
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from common import print_table, run_cold

# The paper's uniform priors on time_decay and space_decay.
BOUNDS = {1: ((1, 100), (0, 50)), 2: ((300, 700), (0, 10)), 3: ((1000, 3000), (0, 10))}
# Its RMSPE and coverage, on its own random data.
PUBLISHED = {
    "Exact GP, at its mode": {1: (0.84, 95.6), 2: (0.53, 96.4), 3: (0.78, 92.8)},
    "Simple DNNGP": {1: (0.84, 96.0), 2: (0.53, 93.8), 3: (0.77, 95.6)},
    "Adaptive DNNGP": {1: (0.84, 92.6), 2: (0.53, 94.0), 3: (0.77, 95.6)},
    "Predictive process": {1: (0.95, 94.6), 2: (0.71, 93.0), 3: (0.92, 91.4)},
    "Regression": {},
}
SYMBOLS = {
    "Intercept": "beta_0",
    "z": "beta_1",
    "time_decay": "a",
    "space_decay": "c",
    "interaction": "kappa",
    "variance": "sigma^2",
    "nugget": "tau^2",
}


def build(method, design):
    """Return the model, and the options of its fit."""
    import numpyro.distributions as dist

    import stgp

    shared = {"formula": "value ~ z", "coords": ("x", "y"), "time": "t"}
    if method == "Regression":
        return stgp.Regression(**shared), {}
    shared["kernel"] = stgp.kernels.Gneiting()
    shared["priors"] = {
        "variance": dist.InverseGamma(2, 1),
        "nugget": dist.InverseGamma(2, 0.1),
        "time_decay": dist.Uniform(*BOUNDS[design][0]),
        "space_decay": dist.Uniform(*BOUNDS[design][1]),
    }
    if method.startswith("Exact"):
        return stgp.ExactGP(**shared), {"sampler": "mode"}
    if method == "Predictive process":
        return stgp.PredictiveProcess(**shared, knots=(8, 8, 8)), {"draws": 100}
    return stgp.DNNGP(**shared, latent=True, neighbor_sets=method.split()[0].lower()), {}


def measure(method, design, path):
    started = time.perf_counter()
    import pandas as pd

    table = pd.read_csv(path)
    model, options = build(method, int(design))
    fit = model.fit(table[~table["holdout"]], **options)
    seconds, test = time.perf_counter() - started, table[table["holdout"]]
    summary = fit.summary()
    scores = fit.predict(test, draws=400).score(test["value"])
    result = {**scores, **fit.criteria(draws=100), "seconds": seconds}
    result |= {"r_hat": summary["r_hat"].max(), "ess": summary["ess_bulk"].min()}
    return result | {"summary": summary.to_dict("index")}


def rows(design, method, found, exact):
    """Return a row of the table of scores, and one of the table of estimates."""
    label, sampled = {"Set": design, "Model": method}, not method.startswith("Exact")
    rmspe, coverage = PUBLISHED[method].get(design, (None, None))
    scores = {
        "RMSPE": f"{found['rmse']:.3f}",
        "Over the GP's": f"{found['rmse'] / exact['rmse']:.3f}",
        "Published": rmspe or "",
        "Coverage, %": f"{100 * found['coverage']:.1f}",
        "Published, %": coverage or "",
        **{name: f"{found[name.lower()]:,.0f}" for name in ("p_D", "DIC", "G", "P", "D")},
        "R-hat": f"{found['r_hat']:.3f}" if sampled else "",
        "ESS": f"{found['ess']:.0f}" if sampled else "",
        "Fit, s": f"{found['seconds']:.0f}",
    }
    estimates = dict.fromkeys(SYMBOLS.values(), "")
    for name, row in found["summary"].items():
        mean, lower, upper = (f"{float(f'{row[k]:.3g}'):g}" for k in ("mean", "lower", "upper"))
        estimates[SYMBOLS[name]] = mean if lower == upper else f"{mean} ({lower}, {upper})"
    return label | scores, label | estimates


def main(designs):
    import stgp

    scores, estimates = [], []
    with tempfile.TemporaryDirectory() as folder:
        for design in designs:
            table, path, exact = stgp.simulate.dnngp_cube(design), Path(folder, "cube.csv"), None
            table.to_csv(path, index=False)
            truth = {symbol: f"{table.attrs['truth'][name]:g}" for name, symbol in SYMBOLS.items()}
            estimates.append({"Set": design, "Model": "Truth", **truth})
            for method in PUBLISHED:
                found = run_cold(__file__, "--one", method, design, path)
                exact = exact or found
                score, estimate = rows(design, method, found, exact)
                print(*score.values(), *estimate.values(), sep=" | ", flush=True)
                scores.append(score)
                estimates.append(estimate)
    print_table(scores)
    print_table(estimates)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main([int(design) for design in sys.argv[1:]] or BOUNDS)
