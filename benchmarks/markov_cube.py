"""Markov cube kriging, on the designs of Liang and Kumar (2013) and on a satellite's temperatures.

Usage: python benchmarks/markov_cube.py simulation | speed | scaling | satellite FOLDER OUTPUT.png
"""

import json
import sys
import time
import warnings
from pathlib import Path

from common import describe_fit, peak_gigabytes, print_table, run_cold

STARTED = time.perf_counter()

POINTS_PER_DAY = 269_000 / 427


def scores(prediction, observed, **options):
    import stgp

    found = stgp.evaluation.validation_statistics(prediction, observed, **options)
    return found.to_dict() | {"coverage": prediction.score(observed)["coverage"]}


def simulation(replicates=1):
    """Their Table 1. The naive window is 0.1 degrees there: here, one region and 10 times."""
    import stgp

    rows, places = [], {"coords": ("x", "y"), "time": "t"}
    designs = [(False, True), (False, False), (True, True)]
    for seed in range(int(replicates)):
        for irregular, pooling in designs:
            table = stgp.simulate.cube_field(irregular=irregular, seed=seed)
            train, test = table[~table["holdout"]], table[table["holdout"]]
            started = time.perf_counter()
            fit = stgp.MarkovCube("value ~ 1", **places, pooling=pooling).fit(train, progress=False)
            row = describe_fit(fit, time.perf_counter() - started)
            naive = stgp.evaluation.local_average(
                train, test, "value", **places, distance=5, lag=10
            )
            found = scores(fit.predict(test, progress=False), test["value"])
            found["naive mse"] = ((naive - test["value"]) ** 2).mean()
            found = {name: f"{value:.3f}" for name, value in found.items()}
            rows.append({"Seed": seed, "Irregular": irregular, "Pooling": pooling} | found | row)
            print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)


def cold_swaths(points, chains, draws):
    import stgp
    from stgp.inference import runner

    points, draws, spent = int(points), int(draws) or None, []
    advance = runner.Chains.advance

    def timed(self, steps, tick, **options):
        started = time.perf_counter()
        record = advance(self, steps, tick, **options)
        spent.append((steps, time.perf_counter() - started))
        return record

    runner.Chains.advance = timed
    table = stgp.simulate.cube_swaths(points=points, days=round(points / POINTS_PER_DAY))
    train, test = table[~table["holdout"]], table[table["holdout"]]
    model = stgp.MarkovCube(
        "pm25 ~ humidity", coords=("x_km", "y_km"), time="date", transform="log"
    )
    if draws:
        warnings.simplefilter("ignore", stgp.ConvergenceWarning)
    fit = model.fit(train, chains=int(chains), draws=draws)
    row = {"Points": f"{points:,}", "Chains": chains, "Iterations": sum(n for n, _ in spent)}
    row |= describe_fit(fit, time.perf_counter() - STARTED)
    steps, seconds = map(sum, zip(*spent[1:], strict=True))  # The first call compiles.
    row["Iteration, ms"] = f"{1000 * seconds / steps:.0f}"
    print(fit.summary().to_string(), file=sys.stderr)
    found = scores(fit.predict(test), test["pm25"], transform="log")
    row |= {"VarZ": f"{found['var_z']:.2f}", "Coverage": f"{found['coverage']:.3f}"}
    return row | {"Peak GB": f"{peak_gigabytes():.1f}"}


def speed():
    print_table(
        [
            run_cold(__file__, "cold_swaths", *run)
            for run in ((53_000, 1, 2100), (53_000, 4, 0), (269_000, 4, 0))
        ]
    )


def scaling():
    print_table([run_cold(__file__, "cold_swaths", n, 2, 20) for n in (230_000, 2_300_000)])


def satellite(folder, output):
    import numpy as np
    import pandas as pd
    from matplotlib.figure import Figure

    import stgp

    table, places = pd.read_csv(Path(folder, "satellite_temps.csv.gz")), {"coords": ("x", "y")}
    known = table.dropna()
    random = np.random.default_rng(0).random(len(known)) < 0.1
    model = stgp.MarkovCube("temp ~ x + y", **places, regions=(25, 15))
    rows, maps = [], {"Training data": table["temp"].where(table["holdout"] == 0)}
    for split, held in {"Competition": known["holdout"] == 1, "Random 10%": random}.items():
        train, test = known[~held], known[held]
        started = time.perf_counter()
        fit = model.fit(train)
        row = describe_fit(fit, time.perf_counter() - started)
        found = fit.predict(test, draws=200).score(test["temp"])[["rmse", "crps", "coverage"]]
        rows.append(
            {"Hold-out": split, "Method": "MarkovCube", **found.map("{:.3f}".format), **row}
        )
        print(rows[-1], file=sys.stderr, flush=True)
        if len(maps) == 1:
            filled = fit.predict(table[maps["Training data"].isna()], draws=200).summary()
            maps["Gaps filled"] = maps["Training data"].fillna(filled["mean"])
            maps["Predictive sd"] = filled["sd"].reindex(table.index)
        with warnings.catch_warnings(action="ignore"):  # Windows inside large gaps are widened.
            naive = stgp.evaluation.local_average(train, test, "temp", **places, distance=0.1)
        rmse = f"{np.sqrt(np.mean((naive - test['temp']) ** 2)):.3f}"
        rows.append(
            dict.fromkeys(rows[0], "")
            | {"Hold-out": split, "Method": "Local average", "rmse": rmse}
        )
    print_table(rows)

    figure = Figure(figsize=(13, 2.9), layout="constrained")
    for axis, (title, values) in zip(figure.subplots(1, 3, sharey=True), maps.items(), strict=True):
        cells = table.assign(value=values).pivot(index="y", columns="x", values="value")
        scale = {"cmap": "cividis"} if "sd" in title else {"cmap": "magma", "vmin": 30, "vmax": 54}
        figure.colorbar(axis.pcolormesh(cells.columns, cells.index, cells, **scale), label="°C")
        axis.set(title=title, aspect=1)
    figure.savefig(output, dpi=80)


if __name__ == "__main__":
    commands = {run.__name__: run for run in (simulation, speed, scaling, satellite)}
    if sys.argv[1:2] == ["cold_swaths"]:
        print(json.dumps(cold_swaths(*sys.argv[2:])))
    elif sys.argv[1:2] and sys.argv[1] in commands:
        commands[sys.argv[1]](*sys.argv[2:])
    else:
        sys.exit(__doc__)
