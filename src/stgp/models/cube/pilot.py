"""A Gaussian approximation to each cube's likelihood for the logarithms of its two variances.

It gives the chains their start, and the sampler its coordinates. It does not change the posterior.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution
from scipy.optimize import minimize

from stgp.engine.records import Array
from stgp.models.cube.program import SPREADS, WITHIN, Cubes, Pair, PerCube

_ROUNDS = 40
_SIGMA_POINTS = np.sqrt(2) * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


class Normal(NamedTuple):
    """A bivariate normal for each cube: its mean, and a triangular root's 3 entries."""

    mean: Pair
    first: PerCube
    cross: PerCube
    second: PerCube

    def color(self, white: Pair) -> tuple[PerCube, PerCube]:
        later = self.cross * white[0] + self.second * white[1]
        return self.mean[0] + self.first * white[0], self.mean[1] + later

    def whiten(self, logs: Pair) -> tuple[PerCube, PerCube]:
        white = (logs[0] - self.mean[0]) / self.first
        return white, (logs[1] - self.mean[1] - self.cross * white) / self.second


class Guide(NamedTuple):
    """The log likelihood ``shift @ logs - logs @ information @ logs / 2``."""

    information: Float[Array, "3 cubes"]  # The entries 00, 01 and 11.
    shift: Float[Array, "2 cubes"]

    def times(self, logs: Pair) -> tuple[PerCube, PerCube]:
        top, cross, bottom = self.information
        return top * logs[0] + cross * logs[1], cross * logs[0] + bottom * logs[1]

    def given(self, location: Array, spread: Array) -> Normal:
        """Return the posterior under independent normal priors."""
        top, cross, bottom = self.information
        top, bottom = top + spread[0] ** -2, bottom + spread[1] ** -2
        first, second = (top - cross**2 / bottom) ** -0.5, bottom**-0.5
        prior = Normal(location, first, -cross / bottom * first, second)
        pull = [shift - part for shift, part in zip(self.shift, self.times(location), strict=True)]
        white = first * pull[0] + prior.cross * pull[1], second * pull[1]
        return prior._replace(mean=prior.color(white))

    def log_evidence(self, location: Array, spread: Array) -> float:
        posterior = self.given(location, spread)
        mean = np.array(posterior.mean)
        fit = mean * (self.shift - np.array(self.times(mean)) / 2)
        fit -= ((mean - location) / spread) ** 2 / 2 + np.log(spread)
        return np.sum(fit.sum(axis=0) + np.log(posterior.first * posterior.second))


class Summary(NamedTuple):
    """A prior on the scale of logarithms."""

    mean: float
    sd: float
    bounds: tuple[float, float]


def summarize(prior: Distribution, typical: float) -> Summary:
    """Integrate a prior over values within e^40 of a typical one."""
    lower, upper = (getattr(prior.support, f"{end}_bound", None) for end in ("lower", "upper"))
    lower = np.log(lower) if lower else np.log(min(typical, upper or typical)) - 40
    upper = np.log(upper) if upper else max(np.log(typical), lower) + 40
    grid = np.linspace(lower, upper, 16_002)[1:-1]
    density = np.nan_to_num(_log_prob(prior, np.exp(grid)), nan=-np.inf) + grid
    weights = np.exp(density - density.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return Summary(mean, max(sd, grid[1] - grid[0]), (grid[0], grid[-1]))


_log_prob = jax.jit(lambda prior, values: prior.log_prob(values))


def run_pilot(
    cubes: Cubes, squares: np.ndarray, priors: Mapping[str, Summary]
) -> tuple[Guide, dict[str, np.ndarray], np.ndarray]:
    """Alternate variational steps for the cubes with optimisation of their shared parameters.

    `squares` are the contrasts' squared residuals. Returns the guide, those parameters, and the
    covariance of their logarithms, sorted by name.
    """
    names = sorted(name for name in (*WITHIN, *SPREADS) if name in cubes.priors)
    center, sd = (np.array([priors[name][part] for name in names]) for part in range(2))
    bounds = np.array([priors[name].bounds for name in names]).reshape(-1, 2)
    guide, position = Guide(np.zeros((3, len(cubes.flat))), np.zeros((2, len(cubes.flat)))), center
    scale = np.sqrt(len(cubes.flat))  # Makes a unit step about one posterior deviation.

    def population(position: np.ndarray) -> tuple[Array, Array]:
        return cubes.population(dict(zip(names, np.exp(position), strict=True)), np)

    def objective(scaled: np.ndarray) -> float:
        penalty = np.sum(((scaled / scale - center) / sd) ** 2) / 2
        return penalty - guide.log_evidence(*population(scaled / scale))

    for step in range(_ROUNDS):
        latest = _expand(cubes, squares, guide.given(*population(position)))
        guide = Guide(*((old + new) / 2 for old, new in zip(guide, latest, strict=True)))
        if names and step % 4 == 3:
            near = scale * np.clip(position[:, None] + [-0.7, 0.7], bounds[:, :1], bounds[:, 1:])
            options = {"maxiter": 15, "eps": 1e-4}
            position = minimize(objective, scale * position, bounds=near, options=options).x / scale

    at, axes = scale * position, 0.1 * np.eye(len(names))
    corners = [
        [objective(at + a + b) - objective(at + a - b) for b in axes] for a in (*axes, *-axes)
    ]
    hessian = np.subtract(*np.reshape(corners, (2, *axes.shape))) / 0.04 * scale**2
    curvatures, directions = np.linalg.eigh(hessian)
    covariance = directions / np.maximum(np.abs(curvatures), 0.25) @ directions.T
    return guide, dict(zip(names, np.exp(position), strict=True)), covariance


def _expand(cubes: Cubes, squares: np.ndarray, posterior: Normal) -> Guide:
    """Average the likelihood's slope and curvature over each cube's present approximation."""
    contrasts, totals = cubes.contrasts, np.zeros((5, len(cubes.contrasts.group)))
    for white in _SIGMA_POINTS:
        local, noise = cubes.variances(posterior.color(white), np)
        precision = contrasts.used / contrasts.variances(local, noise)
        first = contrasts.gains * local[contrasts.group] * precision
        second = (noise - cubes.floor)[contrasts.group] * precision
        ratio = squares * precision
        # Half observed and half expected information: it is positive, and bounds the steps.
        slope, weight = (ratio - 1) / 2, (ratio + 1) / 4
        terms = first * slope, second * slope, first**2 * weight, first * second * weight
        totals += [term.sum(axis=0) for term in (*terms, second**2 * weight)]
    sums = np.array([np.bincount(contrasts.group, row, len(cubes.flat)) for row in totals])
    guide = Guide(sums[2:] / len(_SIGMA_POINTS), sums[:2] / len(_SIGMA_POINTS))
    return guide._replace(shift=guide.shift + np.array(guide.times(posterior.mean)))
