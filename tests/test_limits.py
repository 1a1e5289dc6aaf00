"""Jobs that cannot fit in memory are refused before they allocate it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

# The cap is on data, which mappings of libraries do not count towards, and on the cores' seconds.
SCRIPT = """
import json, resource
import numpy as np, pandas as pd
import stgp, zoo

rng = np.random.default_rng(0)
def scattered(count, days):
    table = zoo.network().dropna().sample(count, replace=True, random_state=0, ignore_index=True)
    places = {"lon": rng.uniform(7, 14, count), "lat": rng.uniform(48, 53, count)}
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(count) % days, "D")
    return table.assign(**places, date=dates)

def typo(table):
    return table.assign(date=table["date"].mask(table.index == 3, pd.Timestamp("1900-01-01")))

shared = {"formula": "pm10 ~ 1", "coords": ("lon", "lat"), "time": "date"}
large, sites = scattered(100_000, 50), scattered(50_000, 50)
stations = pd.concat([sites[:900].assign(date=day) for day in pd.date_range("2025", periods=300)])
stations["pm10"] *= 1 + rng.random(len(stations))
jobs = {
    "dense": lambda: stgp.ExactGP(**shared).fit(large),
    "knots": lambda: stgp.PredictiveProcess(**shared, knots=(5000, 4)).fit(large),
    "sites": lambda: zoo.build("rural_urban").fit(sites, sampler="gibbs"),
    "plan": lambda: stgp.solvers.network_plan(sites[["lon", "lat"]], np.zeros(len(sites))),
    "states": lambda: zoo.build("rural_urban", solver="state_space").fit(stations),
    "mixture": lambda: zoo.build("mixture").fit(sites),
    "band": lambda: zoo.build("multi_source", taper=60).fit(stations),
    "calendar": lambda: zoo.build("cube", regions=(10, 10), interval=1).fit(typo(sites)),
    "cube": lambda: zoo.build("cube", regions=(1, 1), interval=100).fit(sites),
    "neighbors": lambda: stgp.DNNGP(**shared, neighbors=99_999).fit(large),
}
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
found = {}
for name, job in jobs.items():
    try:
        job()
    except ValueError as error:
        found[name] = str(error)
print(json.dumps(found))
"""
REMEDIES = {
    "dense": "stgp.DNNGP",
    "knots": "knots",
    "sites": "Use stgp.DNNGP",
    "plan": "50,000 distinct places",
    "states": "Average over longer periods",
    "mixture": "Give stgp.DNNGP",
    "band": "taper",
    "calendar": "runs from 1900-01-01 00:00:00 (row 3)",
    "cube": "Use more regions",
    "neighbors": "Use fewer neighbors",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_refusals_under_a_cap_on_memory_and_time():
    command, folder = [sys.executable, "-c", SCRIPT], Path(__file__).parent
    found = json.loads(subprocess.check_output(command, cwd=folder, timeout=300).splitlines()[-1])
    assert not {
        name: found.get(name) for name, text in REMEDIES.items() if text not in found.get(name, "")
    }
