"""What makes a fit slower than the default: other likelihoods, no native core, or a downscaler."""

import os
from functools import partial

from common import convergence, read, training
from published import SOUTHEAST
from runner import Case, elapsed, measure

import stgp

LIMIT = 300
DETECTION_LIMIT = 6.0  # µg/m³


def timed(model, table):
    fit = model.fit(table, progress=False)
    return {"Rows": len(table), "Fit, s": elapsed(), "Converged": fit.converged} | convergence(fit)


def germany(response="pm10", transform="sqrt", until="2005-03-01", **own):
    table = training(read("de_pm10_2005.csv"))
    table = table[table["date"] < until]
    pm10 = table["pm10"]
    table = table.assign(count=pm10.round(), below=pm10 < DETECTION_LIMIT)
    table = table.assign(reported=pm10.clip(lower=DETECTION_LIMIT))
    places = {"coords": ("x_m", "y_m"), "time": "date"}
    return timed(stgp.DNNGP(f"{response} ~ 1", **places, transform=transform, **own), table)


def without_core(**own):
    os.environ["STGP_NATIVE"] = "off"
    return germany(**own)


FITS = {
    "The default `DNNGP`": germany,
    "Without the native core": without_core,
    "With a detection limit": partial(germany, "reported", censored="below"),
    "With Student t errors": partial(germany, family="student_t"),
    "With Student t errors, and 4 degrees of freedom fixed": partial(
        germany, family="student_t", priors={"degrees_of_freedom": 4}
    ),
    "With Poisson counts": partial(germany, "count", None, family="poisson"),
    "A whole year, without the native core": partial(without_core, until="2006-01-01"),
    "The Southeast's `Downscaler`": lambda: timed(SOUTHEAST, read("southeast_pm25.csv.gz")),
}

if __name__ == "__main__":
    measure(slower=[Case({"Fit": name}, run, limit=LIMIT) for name, run in FITS.items()])
