"""A skewed, heavy-tailed mixture proposal for independence Metropolis.

In each component, the coordinates are standardised, bent by a sinh-arcsinh map, which takes up
skew and kurtosis, and whitened. A whitened coordinate is normal, but now and then drawn from a
wide Student t instead. Doing that coordinate by coordinate suits posteriors in which a few weakly
identified parameters stray while the others stay put.
"""

import math
from typing import NamedTuple

import numpy as np

from stgp.inference.mode import Laplace

_COMPONENTS = 3
_TAIL_WIDTH = 1.5


class Components(NamedTuple):
    """The fitted part of a proposal, by component. All zeros is the Laplace approximation."""

    log_weight: np.ndarray
    skew: np.ndarray
    log_tail: np.ndarray
    shift: np.ndarray
    mixing: np.ndarray  # Lower triangular, with the logarithm on its diagonal.


class Proposal(NamedTuple):
    """A distribution of positions."""

    center: np.ndarray
    scale: np.ndarray  # Two Laplace standard deviations: where the bend sets in.
    whitener: np.ndarray  # Lower triangular.
    components: Components
    stray: np.ndarray  # The probability that a coordinate comes from the Student t.

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw positions (count, dimension)."""
        parts, shape = self.components, (count, len(self.center))
        chosen = rng.choice(len(parts.log_weight), count, p=normalize(parts.log_weight)[0])
        student = _TAIL_WIDTH * rng.standard_t(2, shape)
        white = np.where(rng.random(shape) < self.stray, student, rng.standard_normal(shape))
        bent = np.empty(shape)
        for index, matrix in enumerate(self.matrices()):
            own = chosen == index
            bent[own] = np.linalg.solve(matrix, (white[own] + parts.shift[index]).T).T
        angle = (np.arcsinh(bent) + parts.skew[chosen]) * np.exp(-parts.log_tail[chosen])
        return self.center + self.scale * np.sinh(angle)

    def log_prob(self, positions: np.ndarray) -> np.ndarray:
        """Evaluate the density at positions (draws, dimension)."""
        angles, log_jacobian = self.angles(positions)
        return Density(self, angles).log + log_jacobian

    def angles(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the part that no component changes: (dimension, draws), and the log Jacobian."""
        standard = np.ascontiguousarray(((positions - self.center) / self.scale).T)
        stretch = self.scale[:, None] * np.hypot(1.0, standard)
        return np.arcsinh(standard), -np.log(stretch).sum(axis=0)

    def matrices(self) -> np.ndarray:
        """Return each component's map from bent coordinates to white ones."""
        lower, axes = np.tril(self.components.mixing), np.arange(len(self.center))
        lower[:, axes, axes] = np.exp(lower[:, axes, axes])
        return lower @ self.whitener


class Density:
    """The `log` density of a proposal's angles (dimension, draws), and its gradient.

    It computes in the angles' precision, on arrays shaped (component, dimension, draws).
    """

    def __init__(self, proposal: Proposal, angles: np.ndarray) -> None:
        parts = Components(*(array.astype(angles.dtype) for array in proposal.components))
        self._parts, self._angles, self._whitener = parts, angles, proposal.whitener
        self._matrices, stray = proposal.matrices().astype(angles.dtype), float(proposal.stray)
        growth = np.exp(angles * np.exp(parts.log_tail)[..., None] - parts.skew[..., None])
        self._sinh = 0.5 * growth - 0.5 / growth
        self._cosh = growth - self._sinh
        self._white = self._matrices @ self._sinh - parts.shift[..., None]
        square = self._white**2
        floor = math.log(np.finfo(angles.dtype).tiny) + 5  # Underflow is slow.
        normal = np.exp(np.maximum(-0.5 * square, floor))
        self._normal = (1 - stray) / math.sqrt(2 * math.pi) * normal
        self._inverse = 1 / (2 * _TAIL_WIDTH**2 + square)
        # With two degrees of freedom.
        self._student = stray * _TAIL_WIDTH**2 * self._inverse * np.sqrt(self._inverse)
        self._either = self._normal + self._student
        stretch = np.log(np.diagonal(self._matrices, axis1=1, axis2=2)) + parts.log_tail
        self._weights, log_total = normalize(parts.log_weight)
        constant = parts.log_weight - log_total + stretch.sum(axis=1)
        each = np.log(self._either * self._cosh).sum(axis=1) + constant[:, None]
        self._shares, self.log = normalize(each)

    def gradient(self, multiples: np.ndarray) -> Components:
        """Differentiate `multiples @ log` with respect to the components."""
        parts, axes = self._parts, np.arange(len(self._angles))
        by_draw = (self._shares * multiples.astype(self._angles.dtype))[:, None]
        totals = by_draw.sum(axis=2)
        pull = (self._normal + 3 * self._student * self._inverse) / self._either
        by_white = -by_draw * pull * self._white
        by_angle = self._matrices.swapaxes(1, 2) @ by_white * self._cosh
        by_angle += by_draw * self._sinh / self._cosh
        mixing = np.tril(by_white @ self._sinh.swapaxes(1, 2) @ self._whitener.T)
        mixing[:, axes, axes] = mixing[:, axes, axes] * np.exp(parts.mixing[:, axes, axes]) + totals
        by_tail = np.einsum("kdn,dn->kd", by_angle, self._angles)
        return Components(
            log_weight=totals[:, 0] - self._weights * multiples.sum(),
            skew=-by_angle.sum(axis=2),
            log_tail=by_tail * np.exp(parts.log_tail) + totals,
            shift=-by_white.sum(axis=2),
            mixing=mixing,
        )


def normalize(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax and the log-sum-exp over the first axis. SciPy's are slow to call."""
    top = logs.max(axis=0)
    terms = np.exp(logs - top)
    total = terms.sum(axis=0)
    return terms / total, top + np.log(total)


def laplace_proposal(laplace: Laplace, stray: float) -> Proposal:
    """Start from the Laplace approximation, with components just far enough apart to separate."""
    scale = 2 * np.linalg.norm(laplace.root, axis=1)
    root = laplace.root / scale[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(root @ root.T))
    zeros = np.zeros((_COMPONENTS, len(scale)))
    shift = np.random.default_rng(0).normal(0, 0.1, zeros.shape)
    mixing = np.zeros((_COMPONENTS, *whitener.shape))
    components = Components(np.zeros(_COMPONENTS), zeros, zeros, shift, mixing)
    return Proposal(laplace.position, scale, whitener, components, np.array(stray))
