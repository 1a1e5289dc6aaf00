"""How often fit.check() is right.

Each table is simulated anew, and fitted by the default DNNGP. Right models take turns among three
sizes of network. A fault counts as named if its own check is among those that fail.
"""

import collections
import warnings
from functools import partial

import numpy as np
from runner import Case, measure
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


FAULTS = {  # The table, and the check that should fail.
    "None": (right, None),
    "Student t errors with 3 degrees of freedom": (heavy_tails, "tails"),
    "A station with three times the noise's sd": (noisy_station, "stations"),
    "A daily cycle as large as the field's sd": (daily_cycle, "cycles"),
    "Pressure matters through the weather, and not through altitude": (pressure, "slopes"),
}


def verdicts(kind, simulate, wanted):
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)  # The check counts it.
    model = stgp.DNNGP("y ~ wind + pressure", **PLACED)
    count, hits, others = 10 if wanted else 60, 0, collections.Counter()
    for number in range(count):
        table = simulate(np.random.default_rng([0, kind, number]), number)
        check = model.fit(table, progress=False).check(progress=False)
        hits += wanted in check.failed if wanted else check.passed
        others.update(name for name in check.failed if name != wanted)
    listed = ", ".join(f"`{name}` in {times}" for name, times in others.most_common())
    return {"Right verdicts": f"{hits} of {count}", "Other checks that failed": listed}


if __name__ == "__main__":
    measure(
        checks=[
            Case({"Fault": name}, partial(verdicts, kind, *fault), timed=False)
            for kind, (name, fault) in enumerate(FAULTS.items())
        ]
    )
