"""Fit a proposal to the target's density at the positions that were proposed so far."""

from typing import NamedTuple

import numpy as np

from stgp.inference.lbfgs import minimize
from stgp.inference.proposal import Components, Density, Proposal, normalize

_RIDGE = 1.0  # Pulls a fit towards the Laplace approximation, about as a few draws would.
_THIN = 0.005  # Fitted with thin tails, the components have to cover the target without their help.
_TOLERANCE = 1e-3  # In the divergence of one draw.
_STEPS = 150


class Evidence(NamedTuple):
    """Positions (draws, dimension) that a proposal gave, and the log target density at each."""

    proposal: Proposal
    positions: np.ndarray
    log_target: np.ndarray


def refit(history: list[Evidence]) -> Proposal:
    """Fit the latest proposal's components to all the evidence so far."""
    proposal = history[-1].proposal
    log_target = np.concatenate([item.log_target for item in history])
    positions, count = np.concatenate([item.positions for item in history]), len(log_target)
    with np.errstate(all="ignore"):  # A long trial step may overflow, and is then shortened.
        # Positions count as draws from the mixture of all proposals, which bounds their weights.
        sources = [
            item.proposal.log_prob(positions) + np.log(len(item.log_target) / count)
            for item in history
        ]
        log_source = normalize(np.array(sources))[1]
        log_weight = log_target - log_source
        # Capping the largest weights keeps a single lucky point from deciding the fit.
        log_weight = np.minimum(log_weight, np.sort(log_weight)[-3])
        if not np.isfinite(log_weight).any():
            return proposal
        angles, log_jacobian = proposal.angles(positions)
        # Single precision is much faster, and the sampler is exact whatever the fit.
        angles, weight = angles.astype(np.float32), count * normalize(log_weight)[0]
        divergence = Divergence(proposal, angles, weight, log_source - log_jacobian)
        best = minimize(divergence, ravel(proposal.components), _TOLERANCE * count, _STEPS)
    return proposal._replace(components=_unravel(best, proposal.components))


class Divergence:
    """The importance-sampled `p log(p / q) - p + q` between unnormalised densities.

    Like maximum likelihood it makes q cover p. Unlike it, every term vanishes where q = p, so a
    few hundred points are enough. `log_source` is the density that gave the angles, and `weight`
    is p over it.
    """

    def __init__(
        self, like: Proposal, angles: np.ndarray, weight: np.ndarray, log_source: np.ndarray
    ) -> None:
        self._like = like._replace(stray=np.array(_THIN))
        self._angles, self._weight, self._log_source = angles, weight, log_source

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at raveled components."""
        components, mass = _unravel(flat, self._like.components), self._weight.sum()
        density = Density(self._like._replace(components=components), self._angles)
        log_ratio = density.log - self._log_source
        # q is rescaled to the mass that is best for it, which takes p's unknown constant out.
        shares, log_total = normalize(log_ratio)
        value = mass * log_total - np.sum(self._weight * log_ratio) + _RIDGE * flat @ flat
        gradient = ravel(density.gradient(mass * shares - self._weight)) + 2 * _RIDGE * flat
        return (float(value) if np.isfinite(gradient).all() else np.inf), gradient


def ravel(components: Components) -> np.ndarray:
    return np.concatenate([array.ravel() for array in components])


def _unravel(flat: np.ndarray, like: Components) -> Components:
    arrays, start = [], 0
    for array in like:
        arrays.append(flat[start : start + array.size].reshape(array.shape))
        start += array.size
    return Components(*arrays)
