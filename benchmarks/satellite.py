"""Choose the satellite's model from its training rows alone.

Each candidate is fitted at its mode. The clouds' own shapes are then moved to two other places,
and the training pixels that each hides are predicted from the rest.
"""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import read, training
from runner import Case, measure

import stgp
from stgp.kernels import Anisotropic, Exponential, Matern

TWO_RANGES = {
    "kernel": Anisotropic(Matern(smoothness=1.5, name="short") + Exponential()),
    "priors": {"short_space_decay": dist.LogNormal(np.log(100), 1.0)},
}
CANDIDATES = [
    ("1", "Exponential", {"kernel": Exponential()}),
    ("x + y", "Exponential", {"kernel": Exponential()}),
    ("x + y", "Anisotropic exponential", {"kernel": Anisotropic(Exponential())}),
    ("x + y", "Anisotropic, with a short Matern 3/2 added", TWO_RANGES),
]
SHIFTS = (130, 250), (190, 100)


def score(terms, settings):
    table = read("satellite_temps.csv.gz")
    clouds = (table["holdout"] == 1).to_numpy().reshape(300, 500)
    masks = [np.roll(clouds, shift, (0, 1)).ravel() for shift in SHIFTS]
    table = training(table).dropna(subset="temp")
    model = partial(stgp.DNNGP, f"temp ~ {terms}", coords=("x", "y"), **settings)
    fit, scores = model().fit(table, sampler="mode", progress=False), []
    fixed = model(priors=fit.summary()["mean"].to_dict())
    for hidden in (mask[table.index] for mask in masks):
        rest = fixed.fit(table[~hidden], sampler="mode", draws=4, chains=1, progress=False)
        prediction = rest.predict(table[hidden], draws=100, progress=False)
        scores.append(prediction.score(table["temp"][hidden]))
    found, density = pd.DataFrame(scores).mean(), float(fit.idata["sample_stats"]["lp"].mean())
    return {"Log density": density, "RMSE": found["rmse"], "CRPS": found["crps"]}


if __name__ == "__main__":
    measure(
        satellite=[
            Case({"Mean": f"`{terms}`", "Kernel": name}, partial(score, terms, own), timed=False)
            for terms, name, own in CANDIDATES
        ]
    )
