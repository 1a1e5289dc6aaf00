"""Fit and score real data beside GPBoost: python benchmarks/real_data.py FOLDER [DATA_SET ...]

Every fit has a new process, and default settings but for the satellite's kernel.
Its time runs from that process's start,
before any import, to the finished fit. Both methods model the square root of a concentration.
"""

import argparse
import functools
import json
import subprocess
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


def with_stgp(train, test, response, covariates, coords):
    import stgp

    formula = f"{response} ~ {' + '.join(covariates) or 1}"
    settings = {"time": "date", "transform": "sqrt"}
    if "date" not in train:  # As satellite.py chooses from the training rows.
        from satellite import TWO_RANGES

        settings = TWO_RANGES
    fit = stgp.DNNGP(formula, coords=coords, **settings).fit(train)
    fitted = time.perf_counter()
    summary = fit.summary()
    checks = f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():.0f}"
    return fitted, fit.predict(test).draws.to_numpy(), checks


def with_gpboost(train, test, response, covariates, coords, *, stations=False):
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
    draws = np.random.default_rng(0).normal(moments["mu"], moments["var"] ** 0.5, (500, len(test)))
    return fitted, np.maximum(draws, 0) ** 2 if dated else draws, ("", "")


METHODS = {
    "stgp": with_stgp,
    "GPBoost": with_gpboost,
    "GPBoost-stations": functools.partial(with_gpboost, stations=True),
}


def measure(folder, name, method):
    import pandas as pd

    table = pd.read_csv(folder / name)
    response = DATA_SETS[name][0]
    train, test = table[table["holdout"] == 0], table[table["holdout"] == 1].dropna(subset=response)
    fitted, draws, (r_hat, ess) = METHODS[method](train, test, *DATA_SETS[name])
    predicted = time.perf_counter()
    memory = peak_gigabytes()

    from stgp import Prediction

    scores = Prediction(draws, test, response).score(test[response])
    return {
        "Data": name,
        "Method": method,
        "RMSE": f"{scores['rmse']:.3f}",
        "CRPS": f"{scores['crps']:.3f}",
        "Interval score": f"{scores['interval_score']:.2f}",
        "Coverage": f"{scores['coverage']:.3f}",
        "Largest R-hat": r_hat,
        "Smallest ESS": ess,
        "Fit, s": f"{fitted - STARTED:.0f}",
        "Predict, s": f"{predicted - fitted:.0f}",
        "Peak GB": f"{memory:.1f}",
    }


def row(folder, name, method, limit):
    try:
        return run_cold(__file__, folder, name, "--child", "--methods", method, limit=limit)
    except subprocess.TimeoutExpired:
        return {"Data": name, "Method": method, "Fit, s": f"Stopped at {limit:.0f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument("names", nargs="*", default=list(DATA_SETS), metavar="data_set")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--limit", type=float, default=1200, help="seconds for each fit")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in options.names:
        if name not in DATA_SETS or not (options.folder / name).is_file():
            parser.error(f"{name} must be one of {list(DATA_SETS)}, and lie in {options.folder}")
    if options.child:
        print(json.dumps(measure(options.folder, options.names[0], options.methods[0])))
        return
    print_table(
        [
            row(options.folder, name, method, options.limit)
            for name in options.names
            for method in options.methods
            if not (name.startswith("satellite") and method == "GPBoost-stations")
        ]
    )


if __name__ == "__main__":
    main()
