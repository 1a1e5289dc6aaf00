"""Score models beside published figures: python benchmarks/published.py FOLDER [CASE ...]

Each case fits all its training rows with default settings, which gives the time, and then scores
the folds or the hold-out of its file. "default-..." and "...-mode" cases stop at the mode, and
"...-time" cases score nothing.
"""

import argparse
import functools
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_fit, print_table
from defaults import held_out
from scipy.stats import norm

import stgp
from stgp.results import scores
from stgp.results.readings import Readings
from stgp.workflow.trained import trained_of

PLANE = {"coords": ("x_km", "y_km"), "time": "date"}
MESA = {"formula": "nox ~ log10_m_to_a1 + pop_2km + km_to_coast + caline", "transform": "log"}
MESA_PAPER = {  # Its residual field is independent in time, and no station has its own level.
    "loadings": "~ km_to_coast",
    "noise": "~ type",
    "priors": {"time_decay": 10, "local_time_decay": 1}
    | dict.fromkeys(["station_variance", "local_variance", "drift_variance"], 0),
}
GERMANY = {"formula": "pm10 ~ 1", "coords": ("x_m", "y_m"), "time": "date", "transform": "sqrt"}
BEIJING = {"coords": ("lon", "lat"), "time": "time", "transform": "sqrt"}
DRAWS, MODE = 1000, {"sampler": "mode"}


def timed(model, table, **options):
    started = time.perf_counter()
    fit = model.fit(table, **options)
    return fit, {} if options == MODE else describe_fit(fit, time.perf_counter() - started)


def folds(name, model, folder, *, refit=False, options=None, by="fold", draws=DRAWS):
    table, options = pd.read_csv(folder / name), options or {}
    checks = {} if options == MODE else timed(model, table)[1]
    own = {"by": by, "folds": None, "refit": refit, "draws": draws, "fit_options": options}
    result = stgp.evaluation.cross_validate(model, table, **own)
    return stgp.evaluation.compare({name: result}).iloc[0], checks


def beijing(folder, *, joint, options=None):
    """The held-out stations keep their PM10 and CO, which only the joint model can use."""
    names = ["pm25", "pm10", "co"] if joint else ["pm25"]
    table = pd.read_csv(folder / "beijing_hourly.csv.gz")
    table = table.melt(["lon", "lat", "time", "holdout"], names, "pollutant").dropna()
    held = (table["holdout"] == 1) & (table["pollutant"] == "pm25")
    kind = functools.partial(stgp.MultiPollutant, pollutant="pollutant") if joint else stgp.DNNGP
    fit, checks = timed(kind("value ~ 1", **BEIJING), table[~held], **options or {})
    return fit.predict(table[held], draws=500).score(table[held]["value"]), checks


def germany(folder):
    """With 1,000 draws, the seed would move the RMSE by about 0.01."""
    own = {"by": "stations", "options": {"draws": 1000}, "draws": 4000}
    return folds("de_pm10_2005.csv", stgp.DNNGP(**GERMANY), folder, **own)


def germany_dense(folder):
    """At the mode, by dense algebra. Even quantiles stand for draws, so no seed moves the score."""
    table = pd.read_csv(folder / "de_pm10_2005.csv")
    fit, y = stgp.DNNGP(**GERMANY).fit(table, **MODE), table["pm10"].to_numpy()
    errors, variances = held_out(fit)
    sd = np.sqrt(variances + fit.summary().loc["nugget", "mean"])  # A new place's noise.
    draws = (np.sqrt(y) - errors + sd * norm.ppf((np.arange(DRAWS)[:, None] + 0.5) / DRAWS)) ** 2
    readings = Readings.of_training(trained_of(fit).encoder)
    rows = scores.by_row(draws, readings, 0.95, scores.tie_breakers(len(y)))
    return scores.overall(pd.DataFrame(rows)), {}


def mesa(folder, **own):
    return folds("mesa_nox.csv.gz", stgp.TrendBasis(**MESA, **PLANE, **own), folder, refit=True)


def europe(folder, terms="vary(altitude, over='space-time') + (1 | country)", *, scored=False):
    """Its folds are slow, so they are scored at the mode alone."""
    model = stgp.Downscaler(f"pm10 ~ {terms}", **PLANE, transform="sqrt", proxy="emep")
    if scored:
        return folds("eu_pm10_2005.csv.gz", model, folder, options=MODE, draws=200)
    return {}, timed(model, pd.read_csv(folder / "eu_pm10_2005.csv.gz"))[1]


def southeast(folder):
    formula = "pm25 ~ s(aod) + s(tmp) + s(wind) + elevation + forestcover"
    own = {"transform": "boxcox", "proxy": "cmaq", "proxy_transform": "log"}
    return folds("southeast_pm25.csv.gz", stgp.Downscaler(formula, **PLANE, **own), folder)


def default(name, formula, transform="sqrt", draws=DRAWS):
    model = stgp.DNNGP(formula, **PLANE, transform=transform)
    return functools.partial(folds, name, model, options=MODE, draws=draws)


CASES = {
    "germany": germany,
    "germany-dense": germany_dense,
    "mesa": mesa,
    "mesa-published": functools.partial(mesa, **MESA_PAPER),
    "europe-mode": functools.partial(europe, scored=True),
    "europe-time": europe,
    "europe-plain-time": functools.partial(europe, terms="altitude"),
    "southeast": southeast,
    "beijing": functools.partial(beijing, joint=True),
    "beijing-mode": functools.partial(beijing, joint=True, options=MODE),
    "default-mesa": default("mesa_nox.csv.gz", **MESA),
    "default-europe": default("eu_pm10_2005.csv.gz", "pm10 ~ np.sqrt(emep) + altitude", draws=200),
    "default-southeast": default(
        "southeast_pm25.csv.gz", "pm25 ~ aod + np.sqrt(cmaq) + tmp + wind + elevation + forestcover"
    ),
    "default-beijing": functools.partial(beijing, joint=False, options=MODE),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that docs/benchmarks.md lists")
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="case")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"{min(unknown)} is not one of {list(CASES)}")
    for name in options.names:
        started, (found, checks) = time.perf_counter(), CASES[name](options.folder)
        titles = (title for title in ("RMSE", "CRPS", "Coverage") if title.lower() in found)
        shown = {title: f"{found[title.lower()]:.3f}" for title in titles}
        print_table(
            [{"Case": name, **shown, **checks, "All, s": round(time.perf_counter() - started)}]
        )


if __name__ == "__main__":
    main()
