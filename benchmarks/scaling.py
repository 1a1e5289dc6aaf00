"""Fit ever more scattered points: python benchmarks/scaling.py [POINTS ...]

Each fit has default settings and a new process. The field is exponential, with noise, and the area
grows with the points. Set-up runs from the call to the first step of the chains. It runs on a GPU
if JAX finds one.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_fit, peak_gigabytes, print_table, run_cold

import stgp
from stgp.inference.runner import Chains

TRUTH = {"Intercept": 3.0, "z": 0.5, "variance": 1.0, "space_decay": 0.1, "nugget": 0.1}


def simulate(count):
    """Draw the field exactly on a fine lattice, by the Fourier transform, and keep some cells."""
    rng, side = np.random.default_rng(0), round(np.sqrt(9 * count))
    wrapped = np.minimum(np.arange(side + 600), side + 600 - np.arange(side + 600)) / 3
    covariance = np.exp(-TRUTH["space_decay"] * np.hypot(wrapped[:, None], wrapped))
    roots = np.sqrt(TRUTH["variance"] * np.fft.rfft2(covariance).real)
    field = np.fft.irfft2(roots * np.fft.rfft2(rng.normal(size=covariance.shape)), covariance.shape)
    (row, column), z = np.divmod(rng.choice(side**2, count, False), side), rng.normal(size=count)
    y = TRUTH["Intercept"] + TRUTH["z"] * z + field[row, column]
    y += rng.normal(0, np.sqrt(TRUTH["nugget"]), count)
    return pd.DataFrame({"east": column / 3, "north": row / 3, "z": z, "y": y})


def measure(path):
    table, advance, moments, steps = pd.read_parquet(path), Chains.advance, [], []

    def counted(chains, *arguments, **options):
        moments.append(time.perf_counter())
        steps[:] = [chains]
        return advance(chains, *arguments, **options)

    Chains.advance, started = counted, time.perf_counter()
    fit = stgp.DNNGP("y ~ z", coords=("east", "north")).fit(table)
    ended, summary, truth = time.perf_counter(), fit.summary(), pd.Series(TRUTH)
    return {
        "Points": f"{len(table):,}",
        "Set-up, s": f"{moments[0] - started:.0f}",
        "Sampling, s": f"{ended - moments[0]:.0f}",
        "Likelihoods": steps[0]._iteration * steps[0].count,
        **describe_fit(fit, ended - started),
        "Peak GB": f"{peak_gigabytes():.1f}",
        "Largest error, in sds": f"{((summary['mean'] - truth) / summary['sd']).abs().max():.1f}",
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(sys.argv[2])))
        sys.exit()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in map(int, sys.argv[1:] or [10_000, 100_000, 1_000_000]):
            simulate(count).to_parquet(path := Path(folder, "points.parquet"))
            rows.append(run_cold(__file__, "--child", path))
            print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)
