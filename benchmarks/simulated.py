"""Readings of a known field at random stations, for the benchmarks of terms and of checks."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

PLACED = {"coords": ("east", "north"), "time": "date"}


def network(rng, stations, steps, freq="D"):
    """Return a row for each station and time, with the `field` there, on a square of 300 km.

    The field is exponential in space and autoregressive in time, with a variance of 1 and a range
    of 450 km, plus a time-constant part of variance 0.3 and range 300 km, plus 0.1 at each station.
    """
    places = rng.uniform(0, 300, (stations, 2))
    distance = cdist(places, places)
    root, lasting = (np.linalg.cholesky(np.exp(-distance / scale)) for scale in (150, 100))
    field = rng.standard_normal((steps, stations)) @ root.T
    for step in range(1, steps):
        field[step] = 0.6 * field[step - 1] + 0.8 * field[step]
    field += 0.3**0.5 * lasting @ rng.standard_normal(stations)
    field += rng.normal(0, 0.1**0.5, stations)
    step, station = np.divmod(np.arange(field.size), stations)
    columns = {"station": station, "east": places[station, 0], "north": places[station, 1]}
    dates = pd.date_range("2024-03-01", periods=steps, freq=freq)[step]
    return pd.DataFrame(columns | {"date": dates, "field": field.ravel()})
