"""How often fit.check() is right: python benchmarks/checks.py [--right N] [--faulty N]

Each table is simulated anew, and fitted by the default DNNGP. Right models take turns among three
sizes of network. A fault counts as named if its own check is among those that fail.
"""

import argparse
import collections
import warnings

import numpy as np
from common import print_table
from simulated import PLACED, network

import stgp

SIZES = ((15, 40, "D"), (30, 60, "D"), (12, 144, "h"))


def readings(rng, size=SIZES[1]):
    """`pressure` changes with the weather, and by far more with a station's altitude."""
    table, (stations, steps, _) = network(rng, *size), size
    altitude = np.append(rng.uniform(0, 150, stations - 1), 1500)[table["station"]]
    weather = np.repeat(rng.normal(0, 8, steps), stations) + rng.normal(0, 1, len(table))
    table = table.assign(pressure=1013 - altitude / 9 + weather, weather=weather)
    table = table.assign(wind=rng.normal(size=len(table)), error=rng.normal(0, 0.4, len(table)))
    return table.assign(mean=table["field"] - 0.3 * table["wind"])


def right(rng, number):
    table = readings(rng, SIZES[number % len(SIZES)])
    return table.assign(y=table["mean"] + 0.05 * table["pressure"] + table["error"])


def heavy_tails(rng, number):
    """Student t errors with 3 degrees of freedom."""
    table = readings(rng)
    return table.assign(y=table["mean"] + 0.4 * rng.standard_t(3, len(table)))


def noisy_station(rng, number):
    """One has three times the others' noise."""
    table = readings(rng)
    return table.assign(y=table["mean"] + table["error"] * np.where(table["station"] == 3, 3, 1))


def daily_cycle(rng, number):
    """Its amplitude is the field's sd."""
    table = readings(rng, SIZES[2])
    cycle = np.sin(2 * np.pi * table["date"].dt.hour / 24)
    return table.assign(y=table["mean"] + cycle + table["error"])


def pressure(rng, number):
    """The weather's pressure matters, and the altitude's does not."""
    table = readings(rng)
    return table.assign(y=table["mean"] + 0.05 * table["weather"] + table["error"])


FAULTS = {
    heavy_tails: "tails",
    noisy_station: "stations",
    daily_cycle: "cycles",
    pressure: "slopes",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--right", type=int, default=60)
    parser.add_argument("--faulty", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)  # The check counts it.
    model = stgp.DNNGP("y ~ wind + pressure", **PLACED)
    for kind, (case, wanted) in enumerate({right: None, **FAULTS}.items()):
        count, hits, failures = (
            options.faulty if wanted else options.right,
            0,
            collections.Counter(),
        )
        for number in range(count):
            table = case(np.random.default_rng([options.seed, kind, number]), number)
            check = model.fit(table, progress=False).check(progress=False)
            hits += wanted in check.failed if wanted else check.passed
            failures.update(check.failed)
        listed = ", ".join(f"{name} {times}" for name, times in failures.most_common())
        own = {"Right verdicts": f"{hits} of {count}", "Checks that failed": listed}
        rows.append({"Case": case.__name__.replace("_", " "), **own})
    print_table(rows)


if __name__ == "__main__":
    main()
