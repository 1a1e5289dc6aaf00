"""The time and memory that predictions take, each from a cold process.

Usage: python benchmarks/prediction.py FOLDER OUTPUT [--beside COMMIT] [--cases CASE ...]

It leaves its fits in the folder OUTPUT, and uses those that are there. With a commit, that one
makes the fits, and takes turns with this code to predict from them.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import checked_out, peak_gigabytes, print_table, run_cold

import stgp

FILES = {"de_pm10_2005.csv": ("x_m", "y_m"), "de_pm10.csv.gz": ("lon", "lat")}
MAPS = {"map and hold-out": 2_000, "map": 2_000, "map x10": 20_000, "map x100": 200_000}
COHORTS = {"cohort / 10": 1_000, "cohort": 10_000}
GROUPS = {"by place": ["lon", "lat"], "by day": "date", "one group": None, "one day": None}
CASES = [*MAPS, "hold-out", *COHORTS, "summary", *GROUPS]


def saved(output, file):
    return Path(output, file.split(".")[0] + ".nc")


def fit_all(folder, output):
    for file, coords in FILES.items():
        if not saved(output, file).exists():
            table = pd.read_csv(Path(folder, file))
            model = stgp.DNNGP("pm10 ~ 1", coords=coords, time="date", transform="sqrt")
            model.fit(table[table["holdout"] == 0]).save(saved(output, file))


def predict(case, fit, table, coords):
    """Return the summaries of a case's predictions."""
    rng, box = np.random.default_rng(0), table[list(coords)].agg(["min", "max"]).to_numpy()
    test, count = (
        table[table["holdout"] == 1],
        (MAPS | COHORTS | {"one day": 10**6}).get(case, 2740),
    )
    places = pd.DataFrame(rng.uniform(*box, (count, 2)), columns=list(coords))
    if case in MAPS:
        shape = round((0.8 * count) ** 0.5), round((1.25 * count) ** 0.5)
        cells = pd.MultiIndex.from_product(map(np.linspace, *box, shape), names=coords)
        yield fit.predict(cells.to_frame(index=False).assign(date="2005-06-15")).summary().mean()
    if case.endswith("hold-out"):
        yield fit.predict(test).score(test["pm10"])
    elif case in COHORTS:
        start = pd.Timestamp("1998-01-01") + pd.to_timedelta(rng.integers(4113, size=count), "D")
        people = places.assign(person=places.index, start=start, end=start + pd.Timedelta(days=269))
        yield fit.cohort(people, draws=200).summary().mean()
    elif case not in MAPS:
        days = pd.date_range("2005-01-01", periods=1 if case == "one day" else 365)
        prediction = fit.predict(places.merge(days.to_series(name="date"), how="cross"))
        prediction = prediction.aggregate(GROUPS[case]) if case in GROUPS else prediction
        yield prediction.summary(threshold=50).mean()


def cold_case(case, folder, output):
    file = list(FILES)[case not in MAPS]
    fit, table = stgp.load(saved(output, file)), pd.read_csv(Path(folder, file))
    started = time.perf_counter()
    for summary in predict(case, fit, table, FILES[file]):
        print(case, summary.round(3).to_dict(), file=sys.stderr)
    return {"time, s": f"{time.perf_counter() - started:.1f}", "peak GB": f"{peak_gigabytes():.1f}"}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("places", nargs=2)
    parser.add_argument("--beside")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    options, versions, rows = parser.parse_args(), {"Now": None}, []
    Path(options.places[1]).mkdir(exist_ok=True)
    if options.beside:
        versions[options.beside] = checked_out(options.beside, options.places[1])
    run_cold(__file__, "fit_all", *options.places, env=versions.get(options.beside))
    for case in options.cases:
        rows.append({"Case": case})
        for name, env in versions.items():
            found = run_cold(__file__, "cold_case", case, *options.places, env=env)
            rows[-1] |= {f"{name}: {key}": value for key, value in found.items()}
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows)


if __name__ == "__main__":
    inner = {run.__name__: run for run in (fit_all, cold_case)}.get("".join(sys.argv[1:2]))
    print(json.dumps(inner(*sys.argv[2:]))) if inner else main()
