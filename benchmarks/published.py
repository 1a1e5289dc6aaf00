"""Score models beside published figures, on the folds or the hold-out of each file."""

from functools import partial

import pandas as pd
from common import read, titled
from runner import Case, elapsed, measure

import stgp

PLANE = {"coords": ("x_km", "y_km"), "time": "date"}
MESA = {"formula": "nox ~ log10_m_to_a1 + pop_2km + km_to_coast + caline", "transform": "log"}
MESA_PAPER = {  # Its residual field is independent in time, and it has no station effect.
    "loadings": "~ km_to_coast",
    "noise": "~ type",
    "priors": {"time_decay": 10, "local_time_decay": 1}
    | dict.fromkeys(["station_variance", "local_variance", "drift_variance"], 0),
}
BEIJING = {"coords": ("lon", "lat"), "time": "time", "transform": "sqrt"}
MODE = {"sampler": "mode"}


def folds(file, model, *, refit=False, by="fold", draws=1000, options=None):
    own = {"by": by, "folds": None, "refit": refit, "draws": draws, "fit_options": options or {}}
    result = stgp.evaluation.cross_validate(model, read(file), **own, progress=False)
    return titled(stgp.evaluation.compare({file: result}).iloc[0])


def beijing(model, pollutants, **options):
    """The held-out stations keep their other pollutants, which only the joint model can use."""
    table = read("beijing_hourly.csv.gz")
    table = pd.melt(table, ["lon", "lat", "time", "holdout"], pollutants, "pollutant").dropna()
    held = (table["holdout"] == 1) & (table["pollutant"] == "pm25")
    fit = model.fit(table[~held], **options, progress=False)
    cost = {} if options else {"Fit, s": elapsed()}
    return titled(fit.predict(table[held], progress=False).score(table[held]["value"])) | cost


def dnngp(formula, transform="sqrt", **places):
    return stgp.DNNGP(formula, **PLANE | places, transform=transform)


def europe(terms):
    return stgp.Downscaler(f"pm10 ~ {terms}", **PLANE, transform="sqrt", proxy="emep")


SOUTHEAST = stgp.Downscaler(
    "pm25 ~ s(aod) + s(tmp) + s(wind) + elevation + forestcover",
    **PLANE,
    transform="boxcox",
    proxy="cmaq",
    proxy_transform="log",
)
in_europe = partial(folds, "eu_pm10_2005.csv.gz", options=MODE, draws=200)
in_mesa, in_southeast = partial(folds, "mesa_nox.csv.gz"), partial(folds, "southeast_pm25.csv.gz")
SCORED = {
    "German PM10, µg/m³": {
        # With 1,000 draws, the seed would move the RMSE by about 0.01.
        "`DNNGP`": partial(
            folds,
            "de_pm10_2005.csv",
            dnngp("pm10 ~ 1", coords=("x_m", "y_m")),
            by="stations",
            options={"draws": 1000},
            draws=4000,
        ),
    },
    "European PM10, µg/m³": {
        "`Downscaler`, with countries and a varying slope of altitude, at its mode": partial(
            in_europe, europe("vary(altitude, over='space-time') + (1 | country)")
        ),
        "`DNNGP`, at its mode": partial(in_europe, dnngp("pm10 ~ np.sqrt(emep) + altitude")),
    },
    "Los Angeles NOx, ppb": {
        "`TrendBasis`, set up like the paper's": partial(
            in_mesa, stgp.TrendBasis(**MESA, **PLANE, **MESA_PAPER), refit=True
        ),
        "`TrendBasis`, with its defaults": partial(
            in_mesa, stgp.TrendBasis(**MESA, **PLANE), refit=True
        ),
        "`DNNGP`, at its mode": partial(in_mesa, dnngp(**MESA), options=MODE),
    },
    "Southeastern US PM2.5": {
        "`Downscaler`, with smooths and Box-Cox": partial(in_southeast, SOUTHEAST),
        "`DNNGP`, at its mode": partial(
            in_southeast,
            dnngp("pm25 ~ aod + np.sqrt(cmaq) + tmp + wind + elevation + forestcover"),
            options=MODE,
        ),
    },
    "Beijing PM2.5, µg/m³": {
        "`MultiPollutant`, given PM10 and CO": partial(
            beijing,
            stgp.MultiPollutant("value ~ 1", **BEIJING, pollutant="pollutant"),
            ["pm25", "pm10", "co"],
        ),
        "`DNNGP`, at its mode": partial(
            beijing, stgp.DNNGP("value ~ 1", **BEIJING), ["pm25"], **MODE
        ),
    },
}
# The best RMSE that has been published: by gstat, a vine copula in spcopula, and SpatioTemporal.
PUBLISHED = {"German PM10, µg/m³": "6.05", "European PM10, µg/m³": "10.12"}
PUBLISHED |= {"Los Angeles NOx, ppb": "16.25"}


def beside(published, run):
    return {"Published RMSE": published} | run()


def cases():
    for data, models in SCORED.items():
        for model, run in models.items():
            row = partial(beside, PUBLISHED.get(data, ""), run)
            yield Case({"Data": data, "Model": model}, row, timed="MultiPollutant" in model)


if __name__ == "__main__":
    measure(published=list(cases()))
