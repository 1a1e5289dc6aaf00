"""Build the sampler of Markov cube kriging, and start it from the pilot's estimates."""

import numpy as np

from stgp.inference.gibbs import Gibbs
from stgp.models.cube.blocks import build_blocks
from stgp.models.cube.pilot import run_pilot, summarize
from stgp.models.cube.program import BETWEEN, SPREADS, WITHIN, Cubes
from stgp.models.cube.variances import Data
from stgp.solvers.compiling import Effort

DIMS = {
    "regional": ("region",),
    "temporal": ("interval",),
    "interaction": ("interval", "region"),
    "cube_local_variance": ("cube",),
    "cube_nugget": ("cube",),
}
"""The entries of the state that are kept thinned."""


def build_gibbs(cubes: Cubes, design: np.ndarray, variance: float) -> Gibbs:
    """`design` is that of all readings, and `variance` what least squares leaves."""
    contrasts = cubes.contrasts
    size = cubes.walks.regions.rank + 1
    intervals = len(cubes.walks.share)
    gram = np.tensordot(contrasts.values, contrasts.values, ((1, 2), (1, 2))) / variance
    effects = np.linalg.solve(gram[1:, 1:] + np.eye(len(gram) - 1), gram[1:, 0])
    weights = np.append(1, -effects)
    priors = {k: summarize(v, 1.0 if k in SPREADS else variance) for k, v in cubes.priors.items()}
    squares = np.tensordot(weights, contrasts.values, 1) ** 2
    guide, start, covariance = run_pilot(cubes, squares, priors)
    logs = np.array(guide.given(*cubes.population(start, np)).mean)
    for name, prior in cubes.independent.items():
        index = WITHIN.index(name)
        logs[index] = np.clip(logs[index], *summarize(prior, variance).bounds)
    count = cubes.coefficients.root.shape[1]
    intercept = np.linalg.lstsq(cubes.means[1 : 1 + count].T, np.ones(len(cubes.counts)))[0]
    intercept *= np.allclose(design @ (cubes.coefficients.root @ intercept), 1, 0, 1e-9)
    intercept = np.pad(intercept, (0, len(effects) - count))

    sums = np.zeros((len(cubes.walks.observed), size))
    sums[cubes.row, cubes.region] = weights @ cubes.means
    overall = cubes.walks.weights @ sums.mean(axis=1)
    local, noise = cubes.variances(logs, np)
    state = {name: np.exp(priors[name].mean) for name in BETWEEN if name in priors} | start
    state |= {"_logs": logs, "_sums": sums - overall, "_effects": effects + overall * intercept}
    state |= {"cube_local_variance": local, "cube_nugget": noise}
    state |= {"regional": np.zeros(size), "temporal": np.zeros(intervals)}
    state["interaction"] = np.zeros((intervals, size))
    state["coefficients"] = np.zeros(len(cubes.coefficients.free))
    if cubes.scales is not None:
        state |= {name: np.exp(priors[name].mean) for name in cubes.scales.owners}
        state |= cubes.scales.named(effects)
    exchange = _exchange(cubes)
    negligible = np.mean(logs[0] - np.log(np.maximum(exchange, 1) * cubes.counts))
    data = Data(cubes, guide, noise, intercept, exchange, negligible)
    return Gibbs(
        build_blocks(cubes, covariance), data, state, tuple(DIMS), patience=2, effort=Effort.SOME
    )


def _exchange(cubes: Cubes) -> np.ndarray:
    """Average the inverse gains of each cube's field."""
    contrasts = cubes.contrasts
    varies = contrasts.gains > 0
    total, count = (
        np.bincount(contrasts.group, part.sum(axis=0), len(cubes.flat))
        for part in (varies / np.where(varies, contrasts.gains, 1), varies)
    )
    return np.logical_not(cubes.flat) * total / np.maximum(count, 1)
