"""What the benchmarks share: the real data, and the columns that describe a fit."""

import os
import resource
import sys
import time
from pathlib import Path

import pandas as pd
from runner import ROOT

DATA = Path(os.environ.get("STGP_BENCHMARK_DATA", ROOT.parent / "shared" / "data"))
SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "Coverage"}
WEATHER = "max_temp + wind + humidity"


def read(name):
    if not (DATA / name).is_file():
        sys.exit(f"{DATA} lacks {name}: see the section Data of docs/benchmarks.md.")
    return pd.read_csv(DATA / name)


def training(table):
    return table[table["holdout"] == 0]


def split(table, response):
    """Return the training rows, and the held-out rows that have a reading."""
    return training(table), table[table["holdout"] == 1].dropna(subset=response)


def seconds(call):
    """Time a call that may return JAX arrays."""
    import jax  # Not at the top, where a rival's process would pay for it.

    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started


def memory():
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"Peak GB": kibibytes * 1024 / 1e9}


def convergence(fit):
    summary = fit.summary()
    return {"R-hat": summary["r_hat"].max(), "ESS": summary["ess_bulk"].min()}


def titled(scores):
    return {title: scores[name] for name, title in SCORES.items()}


def spans(repeats):
    """Give the mean and the range of each column."""
    found = repeats.agg(["mean", "min", "max"])
    return {name: "{:.2f} ({:.2f} to {:.2f})".format(*found[name]) for name in found}
