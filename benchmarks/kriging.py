"""Compare predictions with dense kriging.

The parameters are fixed, so the exact answer is Gaussian. The targets are series at six new places
and at three monitors, and a grid of 100 places on four days, or without time a grid that reaches
into a hole. `predict` is kept from its dense solver. The figures are root mean squares, and include
Monte Carlo error.
"""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from runner import Case, measure
from scipy import linalg

import stgp
from stgp.kernels import Exponential, Gneiting

DRAWS = 2000
KERNELS = {
    "long": (Gneiting(1.0, 1.0, 0.02, 0.5), Exponential(1.0, 1.0)),
    "long memory": (Gneiting(1.0, 1.2, 3.0, 0.15), None),
    "short": (Gneiting(1.0, 10.0, 1.0, 0.9), Exponential(1.0, 20.0)),
}
READINGS, NUGGETS = 2000, (0.01, 1.0)
LAYOUTS = {
    "regular": "25 stations, daily",
    "clustered": "25 stations in clusters",
    "gappy": "25 stations with outages of ten days",
    "many stations": "100 stations",
    "irregular": "Irregular times",
    "moving": "Four vehicles",
    "hole": "No time, and a large hole",
}


def readings(layout, count, rng):
    """Return places in the unit square, and times."""
    stations = {"many stations": count // 20}.get(layout, 25)
    days = count // stations
    if layout == "hole":
        places = rng.random((3 * count, 2))
        return np.c_[places[np.hypot(*(places - 0.4).T) > 0.25][:count], np.zeros(count)]
    if layout == "moving":  # Four vehicles on random walks.
        steps = rng.normal(0, 0.04, (4, count // 4, 2)).cumsum(axis=1) + rng.random((4, 1, 2))
        times = np.sort(rng.uniform(0, days, (4, count // 4)), axis=1)
        return np.c_[np.abs((steps + 1) % 2 - 1).reshape(-1, 2), times.ravel()]
    places = rng.random((stations, 2))
    if layout == "clustered":
        places = places[rng.integers(4, size=stations)] + rng.normal(0, 0.03, places.shape)
    if layout == "irregular":
        return np.c_[places.repeat(days, axis=0), rng.uniform(0, days, count)]
    days = days * 3 // 2 if layout == "gappy" else days
    table = np.c_[places.repeat(days, axis=0), np.tile(np.arange(days), stations)]
    outages = rng.random(len(table) // 10 + 1).repeat(10)[: len(table)]
    return table[np.argsort(outages + rng.random(len(table)) / 5)[:count]]


def targets(days, monitors, rng):
    """Return the rows, and the area or window to which each belongs."""
    side = 10 if days else 30
    axis = np.linspace(0.1, 0.9, side)
    grid = pd.DataFrame([(x, y) for x in axis for y in axis], columns=["x", "y"])
    if not days:
        return grid.assign(t=0.0, group=grid["x"] // 0.34 * 3 + grid["y"] // 0.34, kind="Areas")
    times = np.round(days * np.array([0.2, 0.5, 0.8, 1.0]))
    maps = [grid.assign(t=t, group=t, kind="Areas") for t in times]
    window = np.arange(days // 10, days * 9 // 10)
    series = [
        pd.DataFrame({"x": x, "y": y, "t": window, "group": -1 - number, "kind": "Windows"})
        for number, (x, y) in enumerate([*rng.random((6, 2)), *monitors])
    ]
    return pd.concat(maps + series, ignore_index=True)


def covariance(kernel, one, other):
    parts = []
    for rows in np.array_split(one, -(-len(one) // 500)):
        offsets = rows[:, None] - other
        parts.append(
            np.asarray(kernel(np.hypot(offsets[..., 0], offsets[..., 1]), offsets[..., 2]))
        )
    return np.vstack(parts)


def fitted(kernel, nugget, known, y):
    table = pd.DataFrame(known, columns=["x", "y", "t"]).assign(v=y)
    time_column, priors = "t" if np.ptp(known[:, 2]) else None, {"Intercept": 0, "nugget": nugget}
    model = stgp.DNNGP("v ~ 1", coords=("x", "y"), time=time_column, kernel=kernel, priors=priors)
    return model.fit(table, draws=4, chains=1, sampler="mode", progress=False)


def compare(layout, name, nugget, count=READINGS):
    """Return the mean's error, and the ratio of sds, for each kind of target."""
    rng = np.random.default_rng(0)
    known, kernel = readings(layout, count, rng), KERNELS[name][layout == "hole"]
    new = targets(round(known[:, 2].max()), known[[0, count // 2, -1], :2], rng)
    points = new[["x", "y", "t"]].to_numpy(float)
    matrix = covariance(kernel, known, known)
    matrix.flat[:: count + 1] += nugget
    root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
    white = linalg.solve_triangular(root, covariance(kernel, points, known).T, lower=True)
    innovations = rng.normal(size=count)
    mean, errors = innovations @ white, covariance(kernel, points, points) - white.T @ white

    fit = fitted(kernel, nugget, known, root @ innovations)
    with mock.patch("stgp.engine.fields.small.MAX_POINTS", 0):
        draws = fit.predict(new, draws=DRAWS, kind="latent", progress=False).draws.to_numpy()
    averages, found = {"Rows": np.eye(len(new))}, []
    for kind, rows in new.groupby("kind"):
        members = 1.0 * (new["group"].to_numpy()[:, None] == rows["group"].unique())
        averages[kind] = members / members.sum(axis=0)
    for kind, weights in averages.items():
        sd = np.sqrt(np.sum(weights * (errors @ weights), axis=0))
        error = np.sqrt(np.mean(((draws.mean(axis=0) - mean) @ weights / sd) ** 2))
        ratio = np.sqrt(np.mean((draws @ weights).var(axis=0, ddof=1) / sd**2))
        found.append({"kind": kind, "error": error, "ratio": ratio})
    return found


def extremes(layout):
    warnings.simplefilter("ignore", stgp.ConvergenceWarning)
    names = [name for name, kernels in KERNELS.items() if kernels[layout == "hole"]]
    runs = [compare(layout, name, nugget) for name in names for nugget in NUGGETS]
    found = pd.DataFrame([row for run in runs for row in run])
    ratios = found.groupby("kind", sort=False)["ratio"]
    spans = {kind: f"{own.min():.3f} to {own.max():.3f}" for kind, own in ratios}
    return {"The mean's error": found["error"].max()} | spans


if __name__ == "__main__":
    measure(
        kriging=[
            Case({"Layout": label}, partial(extremes, layout), timed=False)
            for layout, label in LAYOUTS.items()
        ]
    )
