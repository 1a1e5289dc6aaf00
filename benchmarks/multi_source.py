"""The multi-source model, on the design of Bliznyuk et al. (2014) and on German PM10."""

from functools import partial

import numpy as np
import pandas as pd
from common import read, split, titled
from runner import Case, measure

import stgp

DAILY_STATIONS = 12
FORMS = {"Dropped": None, "Linearised": True, 'Used with `linearize="naive"`': "naive"}


def simulate(**settings):
    table = stgp.simulate.multi_source_network()
    places = {"coords": ("x_km", "y_km"), "time": "date"}
    return stgp.MultiSource(table.attrs["formula"], **places, **settings), table


def candidates():
    """The paper's Table 2."""
    model, table = simulate()
    titles = {"short_range": "Short range", "interaction": "Interaction"}
    titles |= {"multi_day": "Multi-day readings", "mspe": "MSE", "crps": "CRPS"}
    titles |= {"coverage": "Coverage"}
    scores = model.compare_candidates(table, "fold").reset_index()
    return scores[list(titles)].rename(columns=titles).to_dict("records")


def germany(form):
    """Keep some training stations daily, and average the others over runs of 3 to 14 days."""
    (train, test), rng = split(read("de_pm10_2005.csv"), "pm10"), np.random.default_rng(0)
    train = train[train["pm10"] > 0]
    station = train.groupby(["x_m", "y_m"]).ngroup().to_numpy()
    daily = np.isin(station, rng.choice(station.max() + 1, DAILY_STATIONS, replace=False))
    ends = np.cumsum(rng.integers(3, 15, (station.max() + 1, 125)), axis=1)
    day = pd.to_datetime(train["date"]).dt.day_of_year.to_numpy()
    run = (day[:, None] > ends[station]).sum(axis=1)
    source = np.where(daily, "outdoor", "aggregate")
    train = train.assign(source=source, reading=1000 * station + run)
    train["pm10"] = train["pm10"].where(daily, train.groupby("reading")["pm10"].transform("mean"))
    own = {"priors": {"aggregate_intercept": 0, "aggregate_slope": 1}, "linearize": form}
    model = stgp.MultiSource("pm10 ~ 1", coords=("x_m", "y_m"), time="date", **own if form else {})
    fit = model.fit(train if form else train[daily], sampler="mode", progress=False)
    return titled(fit.predict(test, draws=300, progress=False).score(test["pm10"]))


if __name__ == "__main__":
    measure(
        multi_source_candidates=[Case({"_case": "all"}, candidates, timed=False)],
        multi_source_germany=[
            Case({"The multi-day means are": label}, partial(germany, form), timed=False)
            for label, form in FORMS.items()
        ],
    )
