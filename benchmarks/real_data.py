"""Fit and score real data beside GPBoost: python benchmarks/real_data.py FOLDER [DATA_SET ...]

Every fit has a new process, and default settings but for the satellite's kernel.
Its time runs from that process's start,
before any import, to the finished fit. Both methods model the square root of a concentration.
The methods take turns, and the table gives medians over the seeds. "stgp" has an empty cache of
compiled code, and "stgp-again" the one which that left.
"""

import argparse
import contextlib
import functools
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from common import peak_gigabytes, print_table, run_cold

STARTED = time.perf_counter()

DATA_SETS = {
    "ny_ozone.csv": ("ozone", ["max_temp", "wind", "humidity"], ("lon", "lat")),
    "de_pm10_2005.csv": ("pm10", [], ("x_m", "y_m")),
    "de_pm10.csv.gz": ("pm10", [], ("lon", "lat")),
    "satellite_temps.csv.gz": ("temp", ["x", "y"], ("x", "y")),
}
FORMATS = {
    **dict.fromkeys(("RMSE", "CRPS", "Coverage", "Largest R-hat"), ".3f"),
    "Interval score": ".2f",
    "Smallest ESS": ".0f",
    **dict.fromkeys(("Fit, s", "Predict, s", "Peak GB"), ".1f"),
}


def default_model(train, response, covariates, coords):
    import stgp

    formula = f"{response} ~ {' + '.join(covariates) or 1}"
    settings = {"time": "date", "transform": "sqrt"}
    if "date" not in train:  # As satellite.py chooses from the training rows.
        from satellite import TWO_RANGES

        settings = TWO_RANGES
    return stgp.DNNGP(formula, coords=coords, **settings)


def with_stgp(train, test, seed, *columns):
    fit = default_model(train, *columns).fit(train, seed=seed)
    fitted = time.perf_counter()
    summary = fit.summary()
    checks = {"Largest R-hat": summary["r_hat"].max(), "Smallest ESS": summary["ess_bulk"].min()}
    return fitted, fit.predict(test, seed=seed).draws.to_numpy(), checks


def with_gpboost(train, test, seed, response, covariates, coords, *, stations=False):
    import gpboost
    import numpy as np
    import pandas as pd

    dated = "date" in train

    def arrays(table):
        design = np.column_stack([np.ones(len(table)), table[covariates]])
        if not dated:  # With a constant mean.
            return table[list(coords)].to_numpy(), design[:, :1]
        days = (pd.to_datetime(table["date"]) - pd.Timestamp("2000-01-01")).dt.days
        scale = [1e-3, 1e-3]
        if coords == ("lon", "lat"):
            scale = [111.2 * np.cos(np.radians(train["lat"].mean())), 111.2]
        return np.column_stack([days, table[list(coords)] * scale]), design

    def labels(table):
        return (
            table[list(coords)].astype(str).agg(" ".join, axis=1).to_numpy(str)
            if stations
            else None
        )

    train = train.dropna(subset=response)
    points, design = arrays(train)
    model = gpboost.GPModel(
        group_data=labels(train),
        gp_coords=points,
        cov_function="matern_space_time" if dated else "exponential",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=25,
    )
    model.fit(y=train[response].to_numpy() ** (0.5 if dated else 1), X=design)
    fitted = time.perf_counter()
    points, design = arrays(test)
    moments = model.predict(
        group_data_pred=labels(test), gp_coords_pred=points, X_pred=design, predict_var=True
    )
    draws = np.random.default_rng(seed).normal(
        moments["mu"], moments["var"] ** 0.5, (500, len(test))
    )
    return fitted, np.maximum(draws, 0) ** 2 if dated else draws, {}


METHODS = {
    "stgp": with_stgp,
    "stgp-again": with_stgp,
    "GPBoost": with_gpboost,
    "GPBoost-stations": functools.partial(with_gpboost, stations=True),
}


def split(folder, name):
    import pandas as pd

    table = pd.read_csv(folder / name)
    test = table[table["holdout"] == 1].dropna(subset=DATA_SETS[name][0])
    return table[table["holdout"] == 0], test


def measure(folder, name, method, seed):
    (train, test), response = split(folder, name), DATA_SETS[name][0]
    fitted, draws, checks = METHODS[method](train, test, seed, *DATA_SETS[name])
    predicted = time.perf_counter()
    memory = peak_gigabytes()

    from stgp import Prediction

    scores = Prediction(draws, test, response).score(test[response])
    return checks | {
        "RMSE": scores["rmse"],
        "CRPS": scores["crps"],
        "Interval score": scores["interval_score"],
        "Coverage": scores["coverage"],
        "Fit, s": fitted - STARTED,
        "Predict, s": predicted - fitted,
        "Peak GB": memory,
    }


def take_turns(name, methods, options):
    """Return each method's results, one for each seed with which it finished."""
    runs = {method: [] for method in methods}
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as cache:
            for method in methods:
                arguments = options.folder, name, "--child", "--methods", method, "--seeds", seed
                with contextlib.suppress(subprocess.TimeoutExpired):
                    found = run_cold(__file__, *arguments, limit=options.limit, cache=cache)
                    runs[method].append(found)
    return runs


def row(name, method, runs, options):
    def median(method, column):
        return statistics.median(run[column] for run in runs[method])

    finished = [method for method in runs if len(runs[method]) == len(options.seeds)]
    label = {"Data": name, "Method": method}
    if method not in finished:
        return label | {"Fit, s": f"Stopped at {options.limit:.0f}"}
    label |= {k: format(median(method, k), FORMATS[k]) for k in FORMATS if k in runs[method][0]}
    if "GPBoost" in finished:
        label["Over GPBoost's"] = f"{median(method, 'Fit, s') / median('GPBoost', 'Fit, s'):.3f}"
    return label


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument("names", nargs="*", default=list(DATA_SETS), metavar="data_set")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--limit", type=float, default=1200, help="seconds for each fit")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in options.names:
        if name not in DATA_SETS or not (options.folder / name).is_file():
            parser.error(f"{name} must be one of {list(DATA_SETS)}, and lie in {options.folder}")
    if options.child:
        case = options.folder, options.names[0], options.methods[0], options.seeds[0]
        return print(json.dumps(measure(*case)))
    rows = []
    for name in options.names:
        has_stations = not name.startswith("satellite")
        methods = [m for m in options.methods if has_stations or m != "GPBoost-stations"]
        runs = take_turns(name, methods, options)
        rows += [row(name, method, runs, options) for method in methods]
    print_table(rows)


if __name__ == "__main__":
    main()
