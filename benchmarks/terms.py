"""The formula's smooths, groups and noise: their accuracy, and their cost.

The table `mgcv` needs Rscript, with that package.
"""

import io
import subprocess
from functools import partial

import numpy as np
import pandas as pd
from common import read, spans, titled, training
from runner import Case, elapsed, measure
from simulated import PLACED, network

import stgp

SMOOTHS = "s(altitude) + s(date.dt.day_of_year, cyclic=365.25) + s(date.dt.day_of_week, cyclic=7)"
TIMED = {
    "None": "1",
    "Smooths of altitude, season and weekday, and station intercepts": f"{SMOOTHS} + (1 | station)",
    "The same smooths, and an intercept for each day": f"{SMOOTHS} + (1 | date)",
    "Smooths of three random columns, and 20 random groups": "s(u) + s(v) + s(w) + (1 | group)",
}
REML = """
suppressMessages(library(mgcv))
table <- read.csv(file("stdin")); table$group <- factor(table$group)
fit <- gam(y ~ s(x) + s(group, bs = "re"), data = table, method = "REML")
terms <- predict(fit, type = "terms", se.fit = TRUE, unconditional = TRUE)
write.csv(data.frame(
  smooth = terms$fit[, 1], smooth_sd = terms$se.fit[, 1],
  group = terms$fit[, 2], group_sd = terms$se.fit[, 2]
), row.names = FALSE)
"""


def beside_mgcv():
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
    found = []
    for term, column in {"s(x)": "smooth", "(1 | group)": "group"}.items():
        ours, sd = fit.effect(term, table, draws=4000, progress=False).summary(), f"{column}_sd"
        gaps = (ours["mean"] - theirs[column]) / theirs[sd]
        found.append(
            {
                "Term": f"`{term}`",
                "Correlation": f"{ours['mean'].corr(theirs[column]):.4f}",
                "RMS gap, in mgcv's SEs": f"{np.sqrt(np.mean(gaps**2)):.2f}",
                "Our sd over its SE": f"{np.mean(ours['sd'] / theirs[sd]):.2f}",
            }
        )
    return found


def timed(terms, seed):
    """`u`, `v`, `w` and `group` are random in each row, and have no effect."""
    table, rng = training(read("de_pm10_2005.csv")), np.random.default_rng(0)
    table = table.assign(**{name: rng.normal(size=len(table)) for name in "uvw"})
    table = table.assign(group=rng.integers(20, size=len(table)))
    model = stgp.DNNGP(f"pm10 ~ {terms}", coords=("x_m", "y_m"), time="date", transform="sqrt")
    fit = model.fit(table, seed=seed, progress=False)
    return {"Fit, s": elapsed(), "R-hat": fit.summary()["r_hat"].max()}


def sensors(formula, noise=None, monitors_alone=False):
    """Monitors have noise of sd 0.3. Sensors have 0.9, and read 1.5 high, give or take 0.4 each."""
    model, scores = stgp.DNNGP(formula, **PLACED, noise=noise), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        table = network(rng, 15 + 150 + 100, 30)
        table["sensor"] = 1.0 * table["station"].between(15, 164)
        bias = table["sensor"] * rng.normal(1.5, 0.4, 265)[table["station"]]
        table["y"] = table["field"] + bias + rng.normal(0, 0.3 + 0.6 * table["sensor"])
        known = table[table["station"] < (15 if monitors_alone else 165)]
        fit, test = model.fit(known, seed=seed, progress=False), table[table["station"] >= 165]
        scores.append(fit.predict(test, progress=False).score(test["y"]))
    return spans(pd.DataFrame(map(titled, scores)))


FUSIONS = {
    "Monitors alone": partial(sensors, "y ~ 1", monitors_alone=True),
    "All readings, pooled": partial(sensors, "y ~ 1"),
    "Fused": partial(sensors, "y ~ sensor + (0 + sensor | station)", "~ sensor"),
}

if __name__ == "__main__":
    measure(
        mgcv=[Case({"_case": "all"}, beside_mgcv, timed=False)],
        terms=[Case({"Terms": k}, partial(timed, terms), seeds=3) for k, terms in TIMED.items()],
        sensors=[Case({"Fit": name}, run, timed=False) for name, run in FUSIONS.items()],
    )
