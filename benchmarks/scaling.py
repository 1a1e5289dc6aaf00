"""Fit ever more scattered points, with default settings.

The field is exponential, with noise, and the area grows with the points. The time is that of the
call to `fit`, and the peak memory includes the simulation.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from common import convergence, memory
from runner import Case, measure

import stgp

TRUTH = {"Intercept": 3.0, "z": 0.5, "variance": 1.0, "space_decay": 0.1, "nugget": 0.1}


def simulate(count):
    """Draw the field exactly on a fine lattice, by the Fourier transform, and keep some cells."""
    rng, side = np.random.default_rng(0), round(np.sqrt(9 * count))
    wrapped = np.minimum(np.arange(side + 600), side + 600 - np.arange(side + 600)) / 3
    covariance = np.exp(-TRUTH["space_decay"] * np.hypot(wrapped[:, None], wrapped))
    roots = np.sqrt(TRUTH["variance"] * np.fft.rfft2(covariance).real)
    field = np.fft.irfft2(roots * np.fft.rfft2(rng.normal(size=covariance.shape)), covariance.shape)
    (row, column), z = np.divmod(rng.choice(side**2, count, False), side), rng.normal(size=count)
    y = TRUTH["Intercept"] + TRUTH["z"] * z + field[row, column]
    y += rng.normal(0, np.sqrt(TRUTH["nugget"]), count)
    return pd.DataFrame({"east": column / 3, "north": row / 3, "z": z, "y": y})


def timed(count):
    table, model = simulate(count), stgp.DNNGP("y ~ z", coords=("east", "north"))
    started = time.perf_counter()
    fit = model.fit(table, progress=False)
    seconds, summary = time.perf_counter() - started, fit.summary()
    errors = (summary["mean"] - pd.Series(TRUTH)).abs() / summary["sd"]
    row = {"Fit, s": seconds, **convergence(fit), **memory()}
    return row | {"Largest error, in posterior sds": f"{errors.max():.1f}"}


if __name__ == "__main__":
    measure(scaling=[Case({"Points": 10**k}, partial(timed, 10**k)) for k in (4, 5, 6)])
