"""Recover simulated parameters with each family of readings, and with censoring.

Usage: python benchmarks/dnngp_families.py [CASE ...]
"""

import sys
import time

import numpy as np
import pandas as pd
from common import print_table
from scipy.special import expit

import stgp

CASES = ("poisson", "binomial", "student_t", "censored", "half the limit")
TRUTH = {"Intercept": 1.0, "z": 0.5, "variance": 0.6, "space_decay": 4.0, "time_decay": 1.0}
STATIONS, DAYS = 40, 30


def simulate(case):
    """Return a table, the model's own arguments, and the true values."""
    rng = np.random.default_rng(min(CASES.index(case), 3))  # The last two cases share their data.
    day, site = np.divmod(np.arange(STATIONS * DAYS), STATIONS)
    table = pd.DataFrame(rng.random((STATIONS, 2))[site], columns=["x", "y"])
    table = table.assign(t=day, z=rng.normal(size=len(day)), size=rng.integers(1, 11, len(day)))
    kernel = stgp.kernels.Gneiting(
        TRUTH["variance"], TRUTH["space_decay"], TRUTH["time_decay"], 0.9
    )
    matrix = stgp.solvers.covariance_matrix(kernel, table[["x", "y"]].to_numpy(), day)
    linear = TRUTH["Intercept"] + TRUTH["z"] * table["z"]
    linear += np.linalg.cholesky(matrix) @ rng.normal(size=len(day))
    if case == "poisson":
        table["log_size"] = np.log(table["size"] / 5)
        table["v"] = rng.poisson(np.exp(linear + table["log_size"]))
        return table, {"family": case, "offset": "log_size"}, TRUTH
    if case == "binomial":
        table["v"] = rng.binomial(table["size"], expit(linear))
        return table, {"family": case, "trials": "size"}, TRUTH
    if case == "student_t":
        table["v"] = linear + 0.2**0.5 * rng.standard_t(3, len(day))
        return table, {"family": case}, TRUTH | {"nugget": 0.2, "degrees_of_freedom": 3}
    values = np.exp(linear + 0.2**0.5 * rng.normal(size=len(day)))
    limit = np.quantile(values, 0.3)
    table["below"] = values < limit
    table["v"] = np.where(table["below"], limit if case == "censored" else limit / 2, values)
    own = {"censored": "below"} if case == "censored" else {}
    return table, {"transform": "log", **own}, TRUTH | {"nugget": 0.2}


def main(cases):
    rows = []
    for case in cases:
        table, own, truth = simulate(case)
        kernel, started = stgp.kernels.Gneiting(interaction=0.9), time.perf_counter()
        fit = stgp.DNNGP("v ~ z", coords=("x", "y"), time="t", kernel=kernel, **own).fit(table)
        seconds, summary = time.perf_counter() - started, fit.summary()
        print(summary.to_string(), flush=True)
        row = {"Case": case, **dict.fromkeys([*TRUTH, "nugget", "degrees_of_freedom"], "")}
        for name, found in summary.iterrows():
            missed = "" if found["lower"] <= truth[name] <= found["upper"] else "*"
            row[name] = f"{found['lower']:.2f} to {found['upper']:.2f}{missed}"
        rows.append(row | {"Converged": fit.converged, "Fit, s": f"{seconds:.0f}"})
    print_table(rows)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
