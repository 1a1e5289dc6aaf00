"""Exposure estimates: their coverage, their cost, and leaving out each station in turn.

Usage: python benchmarks/exposure.py coverage | stations FOLDER [KERNEL ...]
       python benchmarks/exposure.py scale FOLDER OUTPUT [CASE ...]

`scale` leaves its fit in the folder OUTPUT, and uses one that is there.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_gigabytes, print_table, run_cold

import stgp
from stgp.kernels import Exponential, Gneiting, StationEffect, TemporalExponential

REPLICATES, STATIONS, AREAS, CELLS, DAYS = 50, 20, 6, 5, 60
CASES = ("hold-out", "cohort", "summary", "by place", "by day", "one group", "one day")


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
        print(seed, fit.summary()["r_hat"].max(), file=sys.stderr, flush=True)
    found = pd.DataFrame(found, columns=["Mean over", "Joint draws", "Independent draws"])
    groups = found.groupby("Mean over", sort=False)
    cells = groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format)
    print_table(cells.reset_index().to_dict("records"))


def stations(folder, *names):
    table, local = pd.read_csv(Path(folder, "de_pm10_2005.csv")), Exponential(name="local")
    richer = Gneiting() + local * TemporalExponential(name="local") + Exponential(name="static")
    cases = {"default": (None, "auto"), "local": (richer + StationEffect(), "mode")}
    for name in names or cases:
        (kernel, sampler), started = cases[name], time.perf_counter()
        settings = {"coords": ("x_m", "y_m"), "time": "date", "transform": "sqrt", "kernel": kernel}
        options = {"folds": None, "refit": False, "draws": 250, "fit_options": {"sampler": sampler}}
        result = stgp.evaluation.cross_validate(
            stgp.DNNGP("pm10 ~ 1", **settings), table, **options
        )
        print(stgp.evaluation.compare({name: result}).round(3).to_string())
        errors = (result["mean"] - result["observed"]).groupby(result["fold"]).transform("mean")
        print(f"Stations' mean errors have an RMS of {np.mean(errors**2) ** 0.5:.2f}.")
        print(f"{len(result):,} readings, in {time.perf_counter() - started:.0f} s")


def cold_case(case, folder, output):
    fit, rng = stgp.load(Path(output, "germany.nc")), np.random.default_rng(0)
    table = pd.read_csv(Path(folder, "de_pm10.csv.gz"))
    box = table[["lon", "lat"]].agg(["min", "max"]).to_numpy()
    count = {"cohort": 10_000, "one day": 1_000_000}.get(case, 2740)
    places = pd.DataFrame(rng.uniform(*box, (count, 2)), columns=["lon", "lat"])
    days = pd.date_range("2005-01-01", periods=1 if case == "one day" else 365)
    started = time.perf_counter()
    if case == "hold-out":
        test = table[table["holdout"] == 1]
        print(fit.predict(test).score(test["pm10"]), file=sys.stderr)
    elif case == "cohort":
        start = pd.Timestamp("1998-01-01") + pd.to_timedelta(
            rng.integers(4383 - 270, size=count), "D"
        )
        people = places.assign(person=places.index, start=start, end=start + pd.Timedelta(days=269))
        print(fit.cohort(people, draws=200).summary().describe(), file=sys.stderr)
    else:
        prediction = fit.predict(places.merge(days.to_series(name="date"), how="cross"))
        groups = {"by place": ["lon", "lat"], "by day": "date", "one group": None}
        prediction = prediction.aggregate(groups[case]) if case in groups else prediction
        print(prediction.summary(threshold=50).describe(), file=sys.stderr)
    row = {"Case": case, "Time, s": f"{time.perf_counter() - started:.0f}"}
    return row | {"Peak GB": f"{peak_gigabytes():.1f}"}


def scale(folder, output, *cases):
    if not (path := Path(output, "germany.nc")).exists():
        table = pd.read_csv(Path(folder, "de_pm10.csv.gz"))
        model = stgp.DNNGP("pm10 ~ 1", coords=("lon", "lat"), time="date", transform="sqrt")
        model.fit(table[table["holdout"] == 0]).save(path)
    print_table([run_cold(__file__, "cold_case", case, folder, output) for case in cases or CASES])


if __name__ == "__main__":
    commands = {run.__name__: run for run in (coverage, stations, scale)}
    if sys.argv[1:2] == ["cold_case"]:
        print(json.dumps(cold_case(*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
