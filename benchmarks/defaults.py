"""Candidates for the default, on training rows alone.

Each is fitted at its mode. Each training station is then predicted from the others by dense
algebra, in stretches of about 2,000 rows that share their station intercepts. Scores are of
square roots.
"""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import WEATHER, read, training
from runner import Case, measure
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import stgp
from stgp.engine.blocks import EVERY_ROW
from stgp.engine.readings import Readings
from stgp.kernels import Exponential, Gneiting, StationEffect, TemporalExponential, TemporalPeriodic
from stgp.results.arviz import arrays_of
from stgp.workflow.trained import trained_of, tree_of

DATA_SETS = {
    "Germany 2005": ("de_pm10_2005.csv", "pm10 ~ 1", ("x_m", "y_m"), "date"),
    "New York": ("ny_ozone.csv", f"ozone ~ {WEATHER}", ("lon", "lat"), "date"),
    "Beijing, hourly": ("beijing_hourly.csv.gz", "pm25 ~ 1", ("lon", "lat"), "time"),
}
PLAIN = Gneiting() + Exponential(name="static") + StationEffect()
STRETCH = 2000


def scaled_by(columns):
    """The field's sd, and the noise's, are log-linear in some columns."""

    def program(data):
        slopes = numpyro.sample("slopes", dist.Normal(0, 0.5).expand([len(columns)]).to_event())
        size = jnp.exp(slopes @ jnp.stack([data[name] for name in columns]))
        static = data.process("static", Exponential(name="static") + StationEffect())
        nugget = data.positive("nugget", data.scales.variance / 10)
        data.observe_gaussian(size * data.process("field", Gneiting()) + static, nugget * size**2)

    return {"program": program, "columns": columns, "solver": "vecchia"}


CANDIDATES = {
    "The plain kernel": {"kernel": PLAIN},
    "The default": {},
    "The default, with the local field forced": {
        "priors": {"local_variance": dist.LogNormal(-3.5, 2.0)}
    },
    "With a trend that all places share": {"kernel": PLAIN + TemporalExponential(name="shared")},
    "With a daily cycle at each place": {
        "kernel": PLAIN + Exponential(name="cycle") * TemporalPeriodic(1.0)
    },
    "With variance by day": scaled_by(["spread"]),
    "With variance by region": scaled_by(["east", "north"]),
}


def held_out(fit):
    """Return each reading's error from the other stations."""
    form, posterior = trained_of(fit).form, arrays_of(tree_of(fit), "posterior")
    readings = Readings.at(form.inputs, {name: array[0, 0] for name, array in posterior.items()})
    (coords, times), y, count = form.points, np.asarray(readings.y), readings.rows
    sites, site = np.unique(coords, axis=0, return_inverse=True)
    steps, moment = np.unique(times, return_inverse=True)
    ticks = np.rint(times / (step := np.diff(steps).min())).astype(int)
    stretch = (np.cumsum(np.bincount(moment)) * np.ceil(count / STRETCH) // (count + 1))[moment]
    lags = step * np.arange(pd.Series(ticks).groupby(stretch).agg(np.ptp).max() + 1)
    tables = [np.asarray(k(cdist(sites, sites)[..., None], lags)) for k, _ in readings.fields]
    vague = 30 * form.table.design / np.sqrt(np.mean(form.table.design**2, axis=0))
    effects = np.hstack([vague, *(own.columns(EVERY_ROW) for own in readings.blocks().values())])
    solved, own = np.zeros((count, effects.shape[1] + 1)), [[] for _ in sites]
    for rows in pd.Series(stretch).groupby(stretch).indices.values():
        matrix = np.diag(np.full(count, readings.noise)[rows])
        at = site[rows, None], site[rows], abs(ticks[rows, None] - ticks[rows])
        for table, (_, weight) in zip(tables, readings.fields, strict=True):
            matrix += table[at] * np.outer(*[np.full(count, weight)[rows]] * 2)
        precision = np.linalg.inv(matrix)
        solved[rows] = precision @ np.column_stack([y[rows], effects[rows]])
        for one in np.unique(site[rows]):
            here = site[rows] == one
            own[one].append((rows[here], precision[np.ix_(here, here)]))
    middle = np.linalg.inv(np.eye(effects.shape[1]) + effects.T @ solved[:, 1:])
    scores, errors = solved[:, 0] - solved[:, 1:] @ middle @ (effects.T @ solved[:, 0]), 0 * y
    for parts in own:
        rows, blocks = np.concatenate([r for r, _ in parts]), [block for _, block in parts]
        precision = block_diag(*blocks) - solved[rows, 1:] @ middle @ solved[rows, 1:].T
        errors[rows] = np.linalg.solve(precision, scores[rows])
    return errors


def training_rows(file, response, coords, time):
    """`spread` is the log sd of each time's readings about their stations' means."""
    table = training(read(file)).dropna(subset=response)
    root = np.sqrt(table[response])
    anomalies = root - root.groupby(table["station"]).transform("mean")
    sd = anomalies.groupby(table[time]).transform("std")
    east, north = ((table[name] - table[name].mean()) / table[name].std() for name in coords)
    return table.assign(spread=np.log(sd / sd.median()).fillna(0.0), east=east, north=north)


def score(own):
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)  # Of second modes.
    row = {}
    for name, (file, formula, coords, time) in DATA_SETS.items():
        if own is CANDIDATES["With a daily cycle at each place"] and time == "date":
            continue
        table = training_rows(file, formula.split()[0], coords, time)
        kind = stgp.Variant if "program" in own else stgp.DNNGP
        model = kind(formula, coords=coords, time=time, transform="sqrt", **own)
        fit = model.fit(table, sampler="mode", chains=1, draws=2, progress=False)
        row[name] = f"{np.sqrt(np.mean(held_out(fit) ** 2)):.4f}"
    return row


if __name__ == "__main__":
    measure(
        defaults=[
            Case({"Candidate": name}, partial(score, own), timed=False)
            for name, own in CANDIDATES.items()
        ]
    )
