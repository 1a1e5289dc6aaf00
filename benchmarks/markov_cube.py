"""Markov cube kriging, on the design of Liang and Kumar (2013) and on a satellite's pixels."""

from functools import partial

import numpy as np
from common import read, split, titled
from runner import Case, measure

import stgp


def simulation(irregular):
    """Their section 4.6. The naive window is 0.1 degrees there: here, one region and 10 times."""
    train, test = split(stgp.simulate.cube_field(irregular=irregular), "value")
    places = {"coords": ("x", "y"), "time": "t"}
    return compare("value", "1", train, test, places, {}, {"distance": 5, "lag": 10})


def satellite(clouds):
    table = read("satellite_temps.csv.gz").dropna()
    if not clouds:
        table["holdout"] = np.random.default_rng(0).random(len(table)) < 0.1
    own, window = {"regions": (25, 15)}, {"distance": 0.1}
    return compare("temp", "x + y", *split(table, "temp"), {"coords": ("x", "y")}, own, window)


def compare(response, terms, train, test, places, own, window):
    fit = stgp.MarkovCube(f"{response} ~ {terms}", **places, **own).fit(train, progress=False)
    scores = fit.predict(test, draws=200, progress=False).score(test[response])
    naive = stgp.evaluation.local_average(train, test, response, **places, **window)
    error = np.sqrt(np.mean((naive - test[response]) ** 2))
    return titled(scores) | {"A local average's RMSE": error, "Converged": fit.converged}


DESIGNS = {
    "The paper's simulation, on a grid": partial(simulation, irregular=False),
    "The paper's simulation, at irregular points": partial(simulation, irregular=True),
    "Satellite temperatures, °C: a random 10%": partial(satellite, clouds=False),
    "Satellite temperatures, °C: under the clouds": partial(satellite, clouds=True),
}

if __name__ == "__main__":
    measure(markov_cube=[Case({"Data": name}, run, timed=False) for name, run in DESIGNS.items()])
