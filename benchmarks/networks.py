"""Score the rural/urban model and the covariate mixture at held-out stations of real networks.

The files hold no population density, so each weight is a stand-in from their own columns.
"""

from functools import partial

from common import WEATHER, read, split, titled
from runner import Case, measure

import stgp


def new_york():
    """The weight is a station's mean temperature, from 0 at the coolest to 1 at the warmest."""
    table = read("ny_ozone.csv")
    warmth = table.groupby("station")["max_temp"].transform("mean")
    table["weight"] = (warmth - warmth.min()) / (warmth.max() - warmth.min())
    return table, {"formula": f"ozone ~ {WEATHER}", "coords": ("lon", "lat")}


def germany():
    """The weight is 0 at the highest station, and 1 at sea level."""
    table = stgp.data.weekly_means(read("de_pm10_2005.csv"), "pm10", by="station", time="date")
    table["weight"] = 1 - table["altitude"] / table["altitude"].max()
    return table, {"formula": "pm10 ~ weight", "coords": ("x_m", "y_m")}


def rural_urban(**own):
    model = partial(stgp.RuralUrban, **own)
    return {
        "`Regression`": stgp.Regression,
        "`RuralUrban`, one field": partial(model, weight=None),
        "`RuralUrban`, two fields": partial(model, weight="weight"),
        "The same with station intercepts": partial(model, weight="weight", station_effect=True),
    }


def mixtures():
    model = partial(stgp.CovariateMixture, covariance=f"~ {WEATHER}")
    return {f"`CovariateMixture(components={n})`": partial(model, components=n) for n in (1, 2)}


def score(data, model):
    table, settings = data()
    response = settings["formula"].split()[0]
    train, test = split(table, response)
    fit = model(**settings, time="date", transform="sqrt").fit(train, progress=False)
    scores = fit.predict(test, progress=False).score(test[response])
    return titled(scores) | {"Converged": fit.converged}


NETWORKS = {
    "New York ozone, ppb": (new_york, rural_urban() | mixtures()),
    "German PM10, weekly, µg/m³": (germany, rural_urban(count="count")),
}

if __name__ == "__main__":
    measure(
        networks=[
            Case({"Data": name, "Model": label}, partial(score, data, model), timed=False)
            for name, (data, models) in NETWORKS.items()
            for label, model in models.items()
        ]
    )
