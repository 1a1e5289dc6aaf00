"""Fit and score real data beside GPBoost.

A fit has default settings, but for the satellite's kernel. Its time runs from the start of its
process to the finished fit. Both methods model the square root of a concentration.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import convergence, memory, read, split, titled
from runner import Case, elapsed, measure


class DataSet(NamedTuple):
    file: str
    response: str
    units: str
    covariates: list
    coords: tuple
    seeds: int


DATA_SETS = {
    "New York ozone": DataSet(
        "ny_ozone.csv", "ozone", "ppb", ["max_temp", "wind", "humidity"], ("lon", "lat"), 3
    ),
    "German PM10, 2005": DataSet("de_pm10_2005.csv", "pm10", "µg/m³", [], ("x_m", "y_m"), 3),
    "German PM10, 1998 to 2009": DataSet("de_pm10.csv.gz", "pm10", "µg/m³", [], ("lon", "lat"), 1),
    "Satellite temperatures": DataSet(
        "satellite_temps.csv.gz", "temp", "°C", ["x", "y"], ("x", "y"), 1
    ),
}
STATIONS = "GPBoost with station intercepts"


def with_stgp(data, train, test, seed):
    import stgp  # Each method pays for its own imports alone.

    settings = {"time": "date", "transform": "sqrt"}
    if "date" not in train:  # As satellite.py chooses from the training rows.
        from satellite import TWO_RANGES

        settings = TWO_RANGES
    formula = f"{data.response} ~ {' + '.join(data.covariates) or 1}"
    fit = stgp.DNNGP(formula, coords=data.coords, **settings).fit(train, seed=seed)
    return elapsed(), fit.predict(test, seed=seed).draws.to_numpy(), convergence(fit)


def with_gpboost(data, train, test, seed, *, stations=False):
    import gpboost

    dated, coords = "date" in train, list(data.coords)

    def arrays(table):
        design = np.column_stack([np.ones(len(table)), table[data.covariates]])
        if not dated:  # With a constant mean.
            return table[coords].to_numpy(), design[:, :1]
        days = (pd.to_datetime(table["date"]) - pd.Timestamp("2000-01-01")).dt.days
        to_km = [1e-3, 1e-3]
        if "lon" in coords:
            to_km = [111.2 * np.cos(np.radians(train["lat"].mean())), 111.2]
        return np.column_stack([days, table[coords] * to_km]), design

    def labels(table):
        return table["station"].to_numpy(str) if stations else None

    train = train.dropna(subset=data.response)
    points, design = arrays(train)
    model = gpboost.GPModel(
        group_data=labels(train),
        gp_coords=points,
        cov_function="matern_space_time" if dated else "exponential",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=25,
    )
    model.fit(y=train[data.response].to_numpy() ** (0.5 if dated else 1), X=design)
    fitted, (points, design) = elapsed(), arrays(test)
    moments = model.predict(
        group_data_pred=labels(test), gp_coords_pred=points, X_pred=design, predict_var=True
    )
    rng = np.random.default_rng(seed)
    draws = rng.normal(moments["mu"], moments["var"] ** 0.5, (500, len(test)))
    return fitted, np.maximum(draws, 0) ** 2 if dated else draws, {}


def score(method, data, seed):
    train, test = split(read(data.file), data.response)
    fitted, draws, checks = method(data, train, test, seed)
    cost = {"Fit, s": fitted, "Predict, s": elapsed() - fitted, **memory()}

    from stgp import Prediction

    scores = Prediction(draws, test, data.response).score(test[data.response])
    facts = {"_readings": train[data.response].count(), "_units": data.units}
    return titled(scores) | cost | checks | facts


def cases():
    for name, data in DATA_SETS.items():
        methods = {"stgp": (with_stgp, None), "GPBoost": (with_gpboost, None)}
        if data.seeds > 1:  # It is far too slow for the long record, and pixels have no stations.
            methods[STATIONS] = partial(with_gpboost, stations=True), 300
        for label, (method, limit) in methods.items():
            labels = {"Data": name, "Method": label}
            yield Case(labels, partial(score, method, data), data.seeds, limit)


if __name__ == "__main__":
    measure(real_data=list(cases()))
