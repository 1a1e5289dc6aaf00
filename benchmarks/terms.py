"""The formula's special terms: python benchmarks/terms.py FOLDER [mgcv] [time] [sensors] [large]

FOLDER holds de_pm10_2005.csv and de_pm10.csv.gz. "mgcv" needs Rscript, with that package.
The part "figure" draws the manual's, as effects.png in the working folder.
"""

import argparse
import io
import json
import subprocess
import time
from pathlib import Path

from common import peak_gigabytes, print_table, run_cold

STARTED = time.perf_counter()

SEASON = "s(date.dt.day_of_year, cyclic=365.25)"
WEEK = "s(date.dt.day_of_week, cyclic=7)"
TIMED = (
    "1",
    f"s(altitude) + {SEASON} + s(x_m, y_m) + (1 | station)",
    f"s(altitude) + {SEASON} + {WEEK} + (1 | station)",
    f"s(altitude) + {SEASON} + {WEEK} + (1 | date)",
    "s(u) + s(v) + s(w) + (1 | station)",
    "s(u) + s(v) + s(w) + (1 | group)",
)
LARGE = (
    ("DNNGP", "1"),
    ("DNNGP", "vary(u, over='time')"),
    ("DNNGP", "(1 | batch)"),
    ("Regression", "(1 | date)"),
)
REML = """
suppressMessages(library(mgcv))
table <- read.csv(file("stdin")); table$group <- factor(table$group)
fit <- gam(y ~ s(x) + s(group, bs = "re"), data = table, method = "REML")
terms <- predict(fit, type = "terms", se.fit = TRUE, unconditional = TRUE)
invisible(capture.output(sds <- gam.vcomp(fit)))
write.csv(data.frame(
  smooth = terms$fit[, 1], smooth_sd = terms$se.fit[, 1],
  group = terms$fit[, 2], group_sd = terms$se.fit[, 2], between = sds[2, 1], noise = sds[3, 1]
), row.names = FALSE)
"""


def beside_mgcv(folder):
    import numpy as np
    import pandas as pd

    import stgp

    rng, rows = np.random.default_rng(0), 1000
    table = pd.DataFrame(rng.random((rows, 3)), columns=["east", "north", "x"])
    table["group"] = rng.integers(30, size=rows)
    mean = np.sin(6 * table["x"]) + table["x"] + rng.normal(0, 0.6, 30)[table["group"]]
    table["y"] = mean + rng.normal(0, 0.5, rows)
    command = ["Rscript", "-e", REML]
    run = subprocess.run(command, input=table.to_csv(), capture_output=True, text=True, check=True)
    theirs = pd.read_csv(io.StringIO(run.stdout))
    model = stgp.Regression("y ~ s(x) + (1 | group)", coords=("east", "north"))
    fit = model.fit(table, target_ess=4000, progress=False)
    found, sds = [], fit.describe()["median"]
    for term, column in {"s(x)": "smooth", "(1 | group)": "group"}.items():
        ours, sd = fit.effect(term, table, draws=4000, progress=False).summary(), f"{column}_sd"
        gaps = (ours["mean"] - theirs[column]) / theirs[sd]
        found.append(
            {
                "Term": term,
                "Correlation": f"{ours['mean'].corr(theirs[column]):.4f}",
                "RMS gap, in mgcv's SEs": f"{np.sqrt(np.mean(gaps**2)):.2f}",
                "Our sd over its SE": f"{np.mean(ours['sd'] / theirs[sd]):.2f}",
            }
        )
    print_table(found)
    for part, column in {"(1 | group)": "between", "noise": "noise"}.items():
        print(f"The sd of {part}: {sds[part, 'sd']:.3f}, and by mgcv {theirs[column][0]:.3f}")


def fit_once(path, model, terms, seed, sampler):
    """`u`, `v`, `w`, the 20 values of `group` and the 3,000 of `batch` are random in each row."""
    import numpy as np
    import pandas as pd

    import stgp

    table, rng = pd.read_csv(path).query("holdout == 0"), np.random.default_rng(0)
    table = table.assign(**{name: rng.normal(size=len(table)) for name in "uvw"})
    table = table.assign(group=rng.integers(20, size=len(table)))
    table = table.assign(batch=rng.integers(3000, size=len(table)))
    coords = ("lon", "lat") if "lon" in table else ("x_m", "y_m")
    own = getattr(stgp, model)(f"pm10 ~ {terms}", coords=coords, time="date", transform="sqrt")
    fit = own.fit(table, seed=int(seed), sampler=sampler, progress=False)
    seconds = time.perf_counter() - STARTED
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "converged": fit.converged}


def timed(folder):
    import numpy as np

    runs = {terms: [] for terms in TIMED}
    for seed in range(3):
        for terms in TIMED:
            arguments = folder / "de_pm10_2005.csv", "DNNGP", terms, seed, "auto"
            runs[terms].append(run_cold(__file__, folder, "--child", *arguments))
    seconds = {terms: [run["seconds"] for run in own] for terms, own in runs.items()}
    print_table(
        [
            {
                "Terms": f"`{terms}`",
                "Fit, s": ", ".join(f"{one:.0f}" for one in own),
                "Ratio of medians": f"{np.median(own) / np.median(seconds['1']):.1f}",
                "Converged": sum(run["converged"] for run in runs[terms]),
            }
            for terms, own in seconds.items()
        ]
    )


def large(folder):
    rows = []
    for model, terms in LARGE:
        arguments = folder / "de_pm10.csv.gz", model, terms, 0, "mode"
        run = run_cold(__file__, folder, "--child", *arguments)
        own = {"Mode, s": f"{run['seconds']:.0f}", "Peak GB": f"{run['gigabytes']:.1f}"}
        rows.append({"Model": model, "Terms": f"`{terms}`", **own})
    print_table(rows)


def sensors(folder):
    """Monitors have noise of sd 0.3. Sensors have 0.9, and read 1.5 high, give or take 0.4 each."""
    import numpy as np
    import pandas as pd
    from simulated import PLACED, network

    import stgp

    plain = stgp.DNNGP("y ~ 1", **PLACED)
    fused = stgp.DNNGP("y ~ sensor + (0 + sensor | station)", **PLACED, noise="~ sensor")
    scores = {"Monitors alone": [], "Pooled": [], "Fused": []}
    for seed in range(5):
        rng = np.random.default_rng(seed)
        table = network(rng, 15 + 150 + 100, 30)
        table["sensor"] = 1.0 * table["station"].between(15, 164)
        bias = table["sensor"] * rng.normal(1.5, 0.4, 265)[table["station"]]
        table["y"] = table["field"] + bias + rng.normal(0, 0.3 + 0.6 * table["sensor"])
        known, test = table[table["station"] < 165], table[table["station"] >= 165]
        cases = (plain, known[known["sensor"] == 0]), (plain, known), (fused, known)
        for own, (model, rows) in zip(scores.values(), cases, strict=True):
            fit = model.fit(rows, seed=seed, progress=False)
            own.append(fit.predict(test, progress=False).score(test["y"]))
    tables = {name: pd.DataFrame(own) for name, own in scores.items()}
    print_table(
        [
            {"Fit": name}
            | {
                label: f"{own[k].mean():.3f} ({own[k].min():.3f} to {own[k].max():.3f})"
                for label, k in {"RMSE": "rmse", "CRPS": "crps", "Coverage": "coverage"}.items()
            }
            for name, own in tables.items()
        ]
    )


def figure(folder):
    import numpy as np
    from simulated import PLACED, network

    import stgp

    rng = np.random.default_rng(0)
    table = network(rng, 20, 60)
    rows, day = len(table), table["date"].factorize()[0]
    table = table.assign(wind=rng.gamma(3.0, 1.0, rows), direction=rng.uniform(0, 360, rows))
    mean = 2 / (1 + table["wind"]) + 0.3 * np.sin(np.radians(table["direction"]))
    mean += rng.normal(0, 0.4, 20)[table["station"]] + 0.5 * np.sin(day / 7)
    table["y"] = mean + rng.normal(0, 0.5, rows)
    terms = "s(wind) + s(direction, cyclic=360) + (1 | station) + vary(1, over='time')"
    fit = stgp.Regression(f"y ~ {terms}", **PLACED).fit(table, progress=False)
    stgp.plots.effects(fit).savefig("effects.png", dpi=80)


def main():
    parts = {"mgcv": beside_mgcv, "time": timed, "sensors": sensors, "large": large}
    usual = list(parts)
    parts["figure"] = figure  # It writes a file, so it runs only by name.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=usual, metavar="part")
    parser.add_argument("--child", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(fit_once(*options.child)))
    for name in options.parts:
        parts[name](options.folder)
    return None


if __name__ == "__main__":
    main()
