"""Each model of one pollutant at its smallest, and one table that suits them all."""

import numpy as np
import pandas as pd

import stgp

OWN = {
    "dnngp": (stgp.DNNGP, {"neighbors": 3}),
    "rural_urban": (stgp.RuralUrban, {"weight": "weight", "priors": {"urban_time_decay": 1.0}}),
    "mixture": (stgp.CovariateMixture, {"covariance": "~ wind", "neighbors": 3}),
    "cube": (stgp.MarkovCube, {"regions": (2, 1), "interval": 2}),
    "multi_source": (stgp.MultiSource, {"taper": 2, "knots": (0, 0), "smoothness": 0.5}),
    "downscaler": (stgp.Downscaler, {"proxy": "ctm", "neighbors": 3}),
    "trend_basis": (stgp.TrendBasis, {"trends": "season", "neighbors": 3}),
}


def build(name, formula="pm10 ~ wind + kind", **changes):
    kind, own = OWN[name]
    shared = {"coords": ("lon", "lat"), "time": "date", "transform": "log"}
    return kind(formula, **shared | own | changes)


def network():
    table = stgp.data.example_network(stations=6, days=8).drop(columns="holdout")
    rng = np.random.default_rng(0)
    return table.assign(
        date=table["date"] + pd.Timedelta(days=30),
        weight=1 - table["altitude"] / 1100,
        wind=rng.normal(size=len(table)).round(2),
        kind=rng.choice(["dry", "wet"], len(table)),
        source="outdoor",
        ctm=rng.lognormal(3, 0.3, len(table)).round(1),
        season=np.sin(table["date"].dt.day).round(2),
    )
