"""Compare the satellite's gaps with exact kriging.

Its pixels lie on a grid, where a product with the exact covariance is a convolution, which SciPy
computes here. The parameters are those of the posterior's mode.
"""

import equinox as eqx
import numpy as np
import pandas as pd
from common import read
from runner import Case, measure
from satellite import TWO_RANGES
from scipy import signal
from scipy.sparse import linalg

import stgp
from stgp.kernels.anisotropic import at_offsets
from stgp.solvers.iterative.solver import Readings
from stgp.solvers.iterative.support import order_readings
from stgp.solvers.points import as_points

SHAPE, DRAWS = (300, 500), 400
SIDES = 1, 10, 50  # Of the squares whose gaps are averaged, in pixels.


def exact_mean(table, known, kernel, nugget, residuals):
    """Return it at all the pixels. Vecchia only speeds up the solve."""
    x, y = (table[name].to_numpy().reshape(SHAPE) for name in "xy")
    rows, columns = np.ogrid[1 - SHAPE[0] : SHAPE[0], 1 - SHAPE[1] : SHAPE[1]]
    offsets = columns * np.diff(x, axis=1).mean(), rows * np.diff(y, axis=0).mean()
    covariance, count = np.asarray(at_offsets(kernel, offsets, 0.0)), known.sum()

    def smear(weights):
        grid = np.zeros(len(table))
        grid[known] = weights
        return signal.fftconvolve(covariance, grid.reshape(SHAPE), "valid").ravel()

    readings = Readings([kernel], np.ones((count, 1)), np.full(count, nugget), None)
    blocks = order_readings(as_points(table[known][["x", "y"]]), None)
    whitening = eqx.filter_jit(Readings.whitening)(readings, blocks)
    solve = eqx.filter_jit(type(whitening).solve)
    matrix = linalg.LinearOperator(
        (count, count), lambda w: smear(w)[known] + nugget * w, dtype=float
    )
    inverse = linalg.LinearOperator(
        matrix.shape, lambda w: np.array(solve(whitening, w[:, None]))[:, 0], dtype=float
    )
    weights, failed = linalg.cg(matrix, residuals, rtol=1e-8, maxiter=1000, M=inverse)
    assert not failed
    return smear(weights)


def errors_by_square():
    table = read("satellite_temps.csv.gz")
    known = ((table["holdout"] == 0) & table["temp"].notna()).to_numpy()
    settings = {"formula": "temp ~ x + y", "coords": ("x", "y"), **TWO_RANGES}
    mode = stgp.DNNGP(**settings).fit(table[known], sampler="mode").summary()["mean"].to_dict()
    fit = stgp.DNNGP(**settings | {"priors": mode}).fit(table[known], sampler="mode")
    found = fit.predict(table[~known], draws=DRAWS, kind="latent").draws.to_numpy()
    trend = (mode["Intercept"] + mode["x"] * table["x"] + mode["y"] * table["y"]).to_numpy()
    residuals = (table["temp"].to_numpy() - trend)[known]
    kernel = TWO_RANGES["kernel"]
    kernel = kernel.with_parameters({k: mode[k] for k in kernel.parameters() if k in mode})
    exact = trend + exact_mean(table, known, kernel, mode["nugget"], residuals)
    errors, pixels, rows = found - exact[~known], np.divmod(np.flatnonzero(~known), SHAPE[1]), []
    for side in SIDES:
        means = pd.DataFrame(errors.T).groupby([axis // side for axis in pixels]).mean()
        square = (means.mean(axis=1) ** 2 / means.var(axis=1)).mean()
        figures = {"Error, in sds": square, "Less Monte Carlo error": max(square - 1 / DRAWS, 0.0)}
        rows.append({"Side, in pixels": side} | {name: v**0.5 for name, v in figures.items()})
    return rows


if __name__ == "__main__":
    measure(satellite_mean=[Case({"_case": "all"}, errors_by_square, timed=False)])
