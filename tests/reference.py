"""Dense NumPy and SciPy computations that share no code with the library."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

from stgp import kernels
from stgp.solvers.native import library


class Cauchy(kernels.Kernel):
    """A kernel as a user would write it."""

    variance: kernels.Parameter = None
    space_decay: kernels.Parameter = None
    time_decay: kernels.Parameter = None

    def evaluate(self, distance, lag):
        squared = (self.space_decay * distance) ** 2 + (self.time_decay * lag) ** 2
        return self.variance / (1 + squared)


def matern(x, order):
    safe = np.where(x > 0, x, 1.0)
    value = 2 ** (1 - order) / special.gamma(order) * safe**order * special.kv(order, safe)
    return np.where(x > 0, value, 1.0)


def gneiting(h, u, variance, c, a, kappa, nu=0.5, alpha=1.0, delta=0.0):
    psi = a * np.abs(u) ** (2 * alpha) + 1
    return variance / psi ** (delta + kappa) * matern(c * h / psi ** (kappa / 2), nu)


def network_covariance(h, u):
    return gneiting(h, u, 1.3, 2.0, 0.7, 0.6) + 0.4 * np.exp(-1.5 * h) + 0.2 * (h == 0)


KERNELS = {
    "exponential": (kernels.Exponential(1.3, 2.0), lambda h, u: 1.3 * np.exp(-2 * h)),
    **{
        f"matern {order}": (
            kernels.Matern(1.3, 4.0, order),
            lambda h, u, order=order: 1.3 * matern(4 * h, order),
        )
        for order in (0.5, 1.5, 2.5, 0.8)
    },
    "gneiting (6.1)": (
        kernels.Gneiting(1.3, 2.0, 0.7, 0.6),
        lambda h, u: 1.3 / (0.7 * u**2 + 1) ** 0.6 * np.exp(-2 * h / (0.7 * u**2 + 1) ** 0.3),
    ),
    "gneiting (5.2)": (
        kernels.Gneiting(1.3, 2.0, 0.7, 0.6, 1.2, 0.8, 0.3),
        lambda h, u: gneiting(h, u, 1.3, 2.0, 0.7, 0.6, 1.2, 0.8, 0.3),
    ),
    "separable": (
        kernels.Exponential(1.3, 2.0) * kernels.TemporalMatern(1.0, 0.5, 1.5)
        + kernels.TemporalExponential(0.2, 0.3),
        lambda h, u: 1.3 * np.exp(-2 * h) * matern(0.5 * u, 1.5) + 0.2 * np.exp(-0.3 * u),
    ),
    "network": (
        kernels.Gneiting(1.3, 2.0, 0.7, 0.6)
        + kernels.Exponential(0.4, 1.5, name="static")
        + kernels.StationEffect(0.2),
        network_covariance,
    ),
    "own class": (Cauchy(1.3, 2.0, 0.5), lambda h, u: 1.3 / (1 + 4 * h**2 + u**2 / 4)),
}


def covariance(function, coords, times):
    return function(cdist(coords, coords), np.abs(times[:, None] - times))


def mixture_covariance(fields, slopes, coords, times, x):
    """(4) and (12), for rows of (variance, space decay, time decay) and of (intercept, slopes)."""
    weights = np.sqrt(special.softmax(slopes[:, 0] + x @ slopes[:, 1:].T, axis=1))
    h, u = cdist(coords, coords), np.abs(times[:, None] - times)
    pairs = zip(fields, weights.T, strict=True)
    return sum(np.outer(w, w) * v * np.exp(-s * h - t * u) for (v, s, t), w in pairs)


def product_of_conditionals(matrix, neighbors, values):
    total = 0.0
    for row, members in enumerate(neighbors):
        members = members[members >= 0]
        weights = np.linalg.solve(matrix[np.ix_(members, members)], matrix[members, row])
        variance = matrix[row, row] - weights @ matrix[members, row]
        total += stats.norm.logpdf(values[row], weights @ values[members], np.sqrt(variance))
    return total


def implied_covariance(matrix, neighbors):
    """Return the covariance that a Vecchia approximation of `matrix` has."""
    whitener = np.zeros_like(matrix)
    for row, members in enumerate(neighbors):
        members = members[members >= 0]
        weights = np.linalg.solve(matrix[np.ix_(members, members)], matrix[members, row])
        whitener[row, members], whitener[row, row] = -weights, 1.0
        whitener[row] /= np.sqrt(matrix[row, row] - weights @ matrix[members, row])
    return np.linalg.inv(whitener.T @ whitener)


def condition(matrix, values, noise):
    """Return the mean and covariance of the trailing points, given noisy leading ones."""
    n = len(values)
    gain = np.linalg.solve(matrix[:n, :n] + noise * np.eye(n), matrix[:n, n:]).T
    return gain @ values, matrix[n:, n:] - gain @ matrix[:n, n:]


def network(stations, days, missing=0.15, seed=0):
    """Return shuffled coordinates and times with gaps, and two monitors in one place."""
    rng = np.random.default_rng(seed)
    sites = rng.random((stations, 2))
    sites[-1] = sites[0]
    day, site = np.divmod(rng.permutation(stations * days), stations)
    keep = slice(round(len(day) * (1 - missing)))
    return sites[site[keep]], day[keep].astype(float)


def assert_moments(draws, mean, matrix):
    """Check independent Gaussian draws' mean and covariance, to five standard errors."""
    variance, count = np.abs(np.diag(matrix)), len(draws)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 5 * np.sqrt(variance / count) + 1e-4)
    error = np.sqrt((np.outer(variance, variance) + matrix**2) / count)
    assert np.all(np.abs(np.cov(draws.T) - matrix) <= 5 * error + 1e-8)


def expected_devices():
    """Count the devices that a large plan is dealt to. The native core has threads instead."""
    return 1 if library.in_use() else jax.local_device_count()


def finite_differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


PLACE = {"coords": ("x", "y"), "time": "t"}
COEFFICIENTS = {"Intercept": dist.Normal(1.0, 2.0), "z": dist.Normal(0.0, 1.0)}


def frame(coords, times, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "t": times})
    table["z"] = rng.normal(size=len(table))
    return table.assign(v=1 + table["z"] / 2 + rng.normal(size=len(table)))


def prior_covariance(formula, table):
    """Return the covariance of the field plus the regression, under COEFFICIENTS."""
    field = covariance(formula, table[["x", "y"]], table["t"].to_numpy())
    return field + 4 + np.outer(table["z"], table["z"])


def most_correlated(function, points, row, count):
    """Rank all earlier points. Ties go to the smaller lag, then distance, then the later point."""
    h = cdist(points.coords[:row], points.coords[[row]])[:, 0]
    u = points.times[row] - points.times[:row]
    return np.lexsort((-np.arange(row), h, u, -function(h, u)))[:count]


def path_graph(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def tapered_covariance(values, reach, coords, times):
    """Equations (11) to (13) of Bliznyuk et al., with smoothness 2."""
    x = np.maximum(values[1] * np.linalg.norm(coords[:, None] - coords, axis=2), 1e-20)
    lag = np.abs(times[:, None] - times)
    taper = np.maximum(1 - lag / reach, 0) ** 2 * (1 + lag / (2 * reach))
    return values[0] * x**2 * special.kv(2, x) / 2 * np.exp(-values[2] * lag) * taper
