"""Score the rural/urban model at held-out stations: python benchmarks/rural_urban_real.py FOLDER

The files hold no population density, so each weight is a stand-in from their own columns.
"""

import sys
from pathlib import Path

import pandas as pd
from common import print_table

import stgp


def new_york(folder):
    """The weight is a station's mean temperature, from 0 at the coolest to 1 at the warmest."""
    table = pd.read_csv(Path(folder, "ny_ozone.csv"))
    warmth = table.groupby("station")["max_temp"].transform("mean")
    table["weight"] = (warmth - warmth.min()) / (warmth.max() - warmth.min())
    return table, "ozone ~ max_temp + wind + humidity", ("lon", "lat"), {}


def germany(folder):
    """The weight is 0 at the highest station, and 1 at sea level."""
    daily = pd.read_csv(Path(folder, "de_pm10_2005.csv"))
    table = stgp.data.weekly_means(daily, "pm10", by="station", time="date")
    table["weight"] = 1 - table["altitude"] / table["altitude"].max()
    return table, "pm10 ~ weight", ("x_m", "y_m"), {"count": "count"}


def main(folder):
    rows = []
    for label, read in (("New York, daily", new_york), ("Germany 2005, weekly", germany)):
        table, formula, coords, own = read(folder)
        shared = {"coords": coords, "time": "date", "transform": "sqrt"}
        models = {
            "Regression": stgp.Regression(formula, **shared),
            "One field": stgp.RuralUrban(formula, **shared, weight=None, **own),
            "Two fields": stgp.RuralUrban(formula, **shared, weight="weight", **own),
            "Two fields and station effects": stgp.RuralUrban(
                formula, **shared, weight="weight", station_effect=True, **own
            ),
        }
        train, test = table[table["holdout"] == 0], table[table["holdout"] == 1]
        for name, model in models.items():
            fit = model.fit(train)
            row = {"Data": label, "Model": name}
            print(fit.summary().to_string(), flush=True)
            scores = fit.predict(test).score(test[formula.split()[0]])
            row |= {"RMSE": f"{scores['rmse']:.2f}", "CRPS": f"{scores['crps']:.2f}"}
            row |= {"Coverage": f"{scores['coverage']:.3f}", "Converged": fit.converged}
            rows.append(row | {"PMCC": f"{fit.criteria()['d']:,.0f}"})
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
