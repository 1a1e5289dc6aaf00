"""The time and memory that predictions take, from a default DNNGP of German PM10.

Each time includes compiling. The peak memory is that of the whole process, with its fit.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from common import memory, read, training
from runner import Case, measure

import stgp


def one_map(fit, box, count):
    shape = round((0.8 * count) ** 0.5), round((1.25 * count) ** 0.5)
    cells = pd.MultiIndex.from_product(map(np.linspace, *box.to_numpy(), shape), names=box.columns)
    return fit.predict(cells.to_frame(index=False).assign(date="2005-06-15"), draws=500)


def cohort(fit, box, count):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(*box.to_numpy(), (count, 2)), columns=box.columns)
    start = pd.Timestamp("1998-01-01") + pd.to_timedelta(rng.integers(4113, size=count), "D")
    people = places.assign(person=places.index, start=start, end=start + pd.Timedelta(days=269))
    return fit.cohort(people, draws=200)


def timed(task, count, file, coords):
    train = training(read(file))
    fit = stgp.DNNGP("pm10 ~ 1", coords=coords, time="date", transform="sqrt").fit(train)
    started = time.perf_counter()
    task(fit, train[list(coords)].agg(["min", "max"]), count).summary()
    return {"Time, s": time.perf_counter() - started, **memory()}


ONE_YEAR, TWELVE_YEARS = ("de_pm10_2005.csv", ("x_m", "y_m")), ("de_pm10.csv.gz", ("lon", "lat"))
TASKS = {
    "One day's map, 500 draws": (one_map, "cells", (2_000, 20_000), ONE_YEAR),
    "Means over 270 days, 200 draws": (cohort, "people", (1_000, 10_000), TWELVE_YEARS),
}

if __name__ == "__main__":
    measure(
        prediction=[
            Case({"Task": name, "Size": f"{count:,} {unit}"}, partial(timed, task, count, *data))
            for name, (task, unit, counts, data) in TASKS.items()
            for count in counts
        ]
    )
