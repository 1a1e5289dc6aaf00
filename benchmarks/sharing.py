"""What sharing kernels among draws does to intervals.

The default DNNGP is fitted to the first two weeks of New York's ozone, which leave its parameters
uncertain. Its intervals from the fewest kernels that draws ever share are compared with those in
which every draw has its own, by the dense solver. Which kernels are shared depends on the fit's
draws, and not on the prediction's seed, so each seed makes a new fit. A simulated network then has
just too many stations for each draw to krige its station intercepts under its own kernel.
"""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import read, spans, training
from runner import Case, measure

import stgp
from stgp.engine.fields import sharing, small
from stgp.kernels import Exponential, Gneiting, StationEffect

DRAWS, SEEDS = 2000, 12
NAMES = "Rows", "Daily means", "Places' means"


def widths(fit, new, seed):
    prediction = fit.predict(new, draws=DRAWS, kind="latent", seed=seed, progress=False)
    groups = prediction, prediction.aggregate("date"), prediction.aggregate(["lon", "lat"])
    return np.array([group.summary().eval("upper - lower").mean() for group in groups])


def many_stations(seed):
    """The new places reach beyond the stations, where the intercept matters most."""
    rng, stations = np.random.default_rng(0), small._OWN_MEANS + 20
    days = pd.Series(range(4), name="date")
    table, new = (
        pd.DataFrame(side * rng.random((count, 2)), columns=["lon", "lat"]).merge(days, how="cross")
        for side, count in ((4, stations), (6, 100))
    )
    kernel = (
        Gneiting(1.0, 1.0, 1.0, 0.5) + Exponential(1.0, 0.5, name="static") + StationEffect(0.1)
    )
    matrix = stgp.solvers.covariance_matrix(
        kernel, table[["lon", "lat"]].values, table["date"].values
    )
    table["v"] = np.linalg.cholesky(matrix + 0.1 * np.eye(len(table))) @ rng.normal(size=len(table))
    fit = stgp.DNNGP("v ~ 1", coords=("lon", "lat"), time="date").fit(table, seed=seed)
    with mock.patch.object(sharing, "_KERNELS", (sharing._KERNELS[0],) * 2):
        shared = widths(fit, new, seed)
        with mock.patch.object(small, "_OWN_MEANS", stations):
            return shared / widths(fit, new, seed)


def new_york(seed, dense):
    table = read("ny_ozone.csv")
    table = table[table["date"] < "2006-07-15"]
    model = stgp.DNNGP("ozone ~ max_temp", coords=("lon", "lat"), time="date", transform="sqrt")
    fit, new = model.fit(training(table), seed=seed), table[table["holdout"] == 1]
    with mock.patch.object(sharing, "_KERNELS", (DRAWS + 2,) * 2):
        own = widths(fit, new, seed)
    with (
        mock.patch.object(sharing, "_KERNELS", (sharing._KERNELS[0],) * 2),
        mock.patch.object(small, "MAX_POINTS", small.MAX_POINTS if dense else 0),
    ):
        return widths(fit, new, seed) / own


def row(ratios):
    return spans(pd.DataFrame(map(ratios, range(SEEDS)), columns=NAMES))


DESIGNS = {
    "New York, by the dense solver": partial(new_york, dense=True),
    "New York, by the iterative solver": partial(new_york, dense=False),
    "The intercepts of 420 simulated stations": many_stations,
}

if __name__ == "__main__":
    measure(
        sharing=[Case({"Case": k}, partial(row, run), timed=False) for k, run in DESIGNS.items()]
    )
