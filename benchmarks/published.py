"""Score models beside published figures: python benchmarks/published.py FOLDER [CASE ...]

Each case fits all its training rows with default settings, which gives the time, and then scores
the folds or the hold-out of its file. "default-..." and "...-mode" cases stop at the mode.
"""

import argparse
import functools
import time
from pathlib import Path

import pandas as pd
from common import describe_fit, print_table

import stgp

PLANE = {"coords": ("x_km", "y_km"), "time": "date"}
MESA = {"formula": "nox ~ log10_m_to_a1 + pop_2km + km_to_coast + caline", "transform": "log"}
BEIJING = {"coords": ("lon", "lat"), "time": "time", "transform": "sqrt"}
DRAWS, MODE = 1000, {"sampler": "mode"}


def timed(model, table, **options):
    started = time.perf_counter()
    fit = model.fit(table, **options)
    return fit, {} if options == MODE else describe_fit(fit, time.perf_counter() - started)


def folds(name, model, folder, *, refit=False, options=None, by="fold", draws=DRAWS):
    table, options = pd.read_csv(folder / name), options or {}
    checks = timed(model, table)[1] if refit else {}
    if not refit:  # The fit to all rows is the one that cross-validation makes.
        fit = model.fit

        def noted(data, **own):
            started, found = time.perf_counter(), fit(data, **own)
            checks.update({} if options else describe_fit(found, time.perf_counter() - started))
            return found

        model.fit = noted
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
    model = stgp.DNNGP("pm10 ~ 1", coords=("x_m", "y_m"), time="date", transform="sqrt")
    return folds("de_pm10_2005.csv", model, folder, by="stations")


def mesa(folder, **own):
    return folds("mesa_nox.csv.gz", stgp.TrendBasis(**MESA, **PLANE, **own), folder, refit=True)


def europe(folder, options=None):
    formula = "pm10 ~ vary(altitude, over='space-time') + (1 | country)"
    model = stgp.Downscaler(formula, **PLANE, transform="sqrt", proxy="emep")
    return folds("eu_pm10_2005.csv.gz", model, folder, options=options, draws=200)


def southeast(folder):
    formula = "pm25 ~ s(aod) + s(tmp) + s(wind) + elevation + forestcover"
    own = {"transform": "boxcox", "proxy": "cmaq", "proxy_transform": "log"}
    return folds("southeast_pm25.csv.gz", stgp.Downscaler(formula, **PLANE, **own), folder)


def default(name, formula, transform="sqrt", draws=DRAWS):
    model = stgp.DNNGP(formula, **PLANE, transform=transform)
    return functools.partial(folds, name, model, options=MODE, draws=draws)


CASES = {
    "germany": germany,
    "mesa": mesa,
    "mesa-published": functools.partial(mesa, loadings="~ km_to_coast", noise="~ type"),
    "europe": europe,
    "europe-mode": functools.partial(europe, options=MODE),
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
        started, (scores, checks) = time.perf_counter(), CASES[name](options.folder)
        shown = {key: f"{scores[key.lower()]:.3f}" for key in ("RMSE", "CRPS", "Coverage")}
        print_table(
            [{"Case": name, **shown, **checks, "All, s": round(time.perf_counter() - started)}]
        )


if __name__ == "__main__":
    main()
