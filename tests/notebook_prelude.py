"""Run in a notebook's kernel before its first cell, to make its data small and its chains short."""

import functools

import numpy as np
import pandas as pd

import stgp
from stgp import datasets, simulate


def override(owner, name, **fixed):
    """Make a function or a method use these arguments, whatever the notebook passes."""
    usual = getattr(owner, name)

    @functools.wraps(usual)
    def call(*arguments, **keywords):
        return usual(*arguments, **keywords | fixed)

    setattr(owner, name, call)


def keep(owner, name, rows):
    """Make a function return only the `rows` of its table."""
    usual = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **keywords: usual(*arguments, **keywords).loc[rows])


def shorten_runs():
    for name in stgp.__all__:
        if hasattr(model := getattr(stgp, name), "fit"):
            override(model, "fit", chains=2, draws=20)
    for name in ("predict", "cohort", "criteria", "effect", "residuals"):
        override(stgp.Fit, name, draws=20)
    override(stgp.DNNGP, "__init__", neighbors=4)
    override(stgp.Variant, "__init__", neighbors=4)
    override(stgp.MarkovCube, "__init__", regions=(2, 2))
    override(stgp.evaluation, "cross_validate", folds=2, draws=20)
    override(stgp.evaluation, "linearization_error", draws=20)
    cohort = stgp.Fit.cohort
    stgp.Fit.cohort = lambda fit, people, **keywords: cohort(fit, people[:10], **keywords)


def shrink_data():
    override(simulate, "dnngp_cube", side=4, holdout=20)
    override(simulate, "cube_field", side=10, times=3)
    override(simulate, "multi_source_network", days=200)
    keep(datasets, "ny_ozone", lambda table: table["date"] < "2006-07-06")
    keep(datasets, "ny_grid", lambda table: (table["date"] < "2006-07-06") & (table["cell"] < 21))
    keep(datasets, "de_pm10_2005", _few_stations_and_days)
    keep(datasets, "eu_pm10_day", slice(None, None, 8))
    keep(datasets, "satellite_temps", _coarse_pixels)
    keep(stgp.data, "grid", slice(None, None, 7))


def _few_stations_and_days(table):
    return table["station"].isin(table["station"].unique()[::5]) & (table.index % 9 == 0)


def _coarse_pixels(table):
    column, row = (table[name].rank(method="dense") for name in ("x", "y"))
    return (column % 8 == 0) & (row % 8 == 0)


def use_stand_ins():
    """Put made-up tables, with the real ones' columns and extents, in place of the downloads."""
    datasets.ny_ozone = datasets.ny_grid = _new_york
    datasets.de_pm10_2005 = _germany
    datasets.eu_pm10_day = _europe
    datasets.satellite_temps = _satellite


def _network(stations, start, days, **ranges):
    rng = np.random.default_rng(0)
    day, station = np.divmod(np.arange(stations * days), stations)
    places = {name: rng.uniform(*ends, stations)[station] for name, ends in ranges.items()}
    root = rng.normal(6, 0.5, days)[day] + rng.normal(0, 0.3, stations)[station]
    dates = pd.Timestamp(start) + pd.to_timedelta(day, "D")
    table = pd.DataFrame({"station": station + 1, **places, "date": dates})
    return table, rng.normal(root, 0.3) ** 2


def _new_york():
    table, ozone = _network(28, "2006-07-01", 62, lon=(-79, -73), lat=(41, 45))
    weather = np.random.default_rng(1).normal([27, 5, 3], 1, (len(table), 3))
    table[["max_temp", "wind", "humidity"]] = weather
    return table.assign(ozone=ozone, cell=table["station"])


def _germany():
    table, pm10 = _network(70, "2005-01-01", 365, x_m=(3e5, 9e5), y_m=(53e5, 61e5))
    return table.assign(pm10=pm10)


def _europe():
    table, pm10 = _network(900, "2010-04-06", 1, x_km=(0, 2000), y_km=(0, 2000))
    transport = np.random.default_rng(1).normal(pm10**0.5, 0.5)
    return table.assign(sqrt_pm10=np.where(table.index % 3, np.nan, pm10**0.5), sqrt_ctm=transport)


def _satellite():
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(np.linspace(-95.9, -91.3, 500), np.linspace(34.3, 37.1, 300))
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "holdout": rng.random(x.size) < 0.2})
    return table.assign(temp=rng.normal(45 + np.sin(5 * table["x"]), 1))
