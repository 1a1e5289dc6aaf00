"""A cheap stand-in for a log density that is smooth but for jumps, where known switches flip.

It is a smooth function of the position plus a height for each switch that is on, fitted by ridge
regression to values of the density.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve

from stgp.inference.mode import Laplace

Array = TypeVar("Array", np.ndarray, jax.Array)

# In standard deviations: where the smooth part can bend along one axis, and along two together.
_KNOTS, _PAIRED_KNOTS = (-9, -6, -3, 0, 3, 6, 9), (-3, -1, 1.5)
# Prior sds of the changes in a refit: to the quadratic, to single and paired bends, and to jumps.
_QUADRATIC_SD, _BEND_SD, _PAIRED_SD, _JUMP_SD = 0.15, 3.0, 0.9, 6.0
_NOISE, _NOISE_BY_DEPTH = 0.5, 0.04  # Values far below the best need not be matched as well.


class Evidence(NamedTuple):
    """Positions, their switches and the values there. The leading axes are the same in all."""

    position: np.ndarray
    switches: np.ndarray
    value: np.ndarray


class Surrogate(NamedTuple):
    """The fitted function. Outside the box from `low` to `high`, it is flat."""

    center: np.ndarray
    scale: np.ndarray
    whitener: np.ndarray
    low: np.ndarray
    high: np.ndarray
    multiples: np.ndarray  # Of the smooth terms.
    heights: np.ndarray

    @classmethod
    def of(cls, laplace: Laplace, switches: int, reach: float) -> "Surrogate":
        """Start from a normal approximation without jumps, in a box of `reach` of its sds."""
        (center, root), size = laplace, len(laplace.position)
        scale, squares = np.linalg.norm(root, axis=1), -np.eye(size)[np.triu_indices(size)] / 2
        multiples = np.pad(squares, (0, len(_prior_sds(size)) - len(squares)))
        box = center - reach * scale, center + reach * scale
        return cls(center, scale, np.linalg.inv(root), *box, multiples, np.zeros(switches))

    def __call__(self, position: jax.Array, switches: jax.Array) -> jax.Array:
        terms = self._terms(jnp.clip(position, self.low, self.high))
        return terms @ self.multiples + switches @ self.heights

    def outside(self, position: jax.Array) -> jax.Array:
        """Return how many sds a position lies beyond the box."""
        return jnp.sum(jnp.abs(position - jnp.clip(position, self.low, self.high)) / self.scale)

    def refit(self, evidence: Evidence) -> "Surrogate":
        """Change as little as explains the evidence (draws, ...), and move the box around it."""
        position, switches, values = (a[np.isfinite(evidence.value)] for a in evidence)
        if len(values) < 2:
            return self
        terms, flips = self._terms(position), np.flatnonzero(switches.any(0) & ~switches.all(0))
        residuals = values - terms @ self.multiples - switches @ self.heights
        count = len(self.multiples)
        sds = np.append(_prior_sds(len(self.center)), np.full(len(flips), _JUMP_SD))
        weight = 1 / (_NOISE + _NOISE_BY_DEPTH * (values.max() - values))
        design = np.hstack([terms, switches[:, flips]]) * sds
        design = (design - np.average(design, 0, weight**2)) * weight[:, None]
        precision = design.T @ design + np.eye(len(sds))
        pull = design.T @ (weight * (residuals - np.average(residuals, 0, weight**2)))
        change, heights = sds * solve(precision, pull, assume_a="pos"), self.heights.copy()
        heights[flips] += change[count:]
        box = {"low": position.min(0) - self.scale, "high": position.max(0) + self.scale}
        return self._replace(multiples=self.multiples + change[:count], heights=heights, **box)

    def _terms(self, position: Array) -> Array:
        """Return the smooth terms (..., count), in the order of `_prior_sds`."""
        arrays, offset = position.__array_namespace__(), position - self.center
        white, standard = offset @ self.whitener.T, offset / self.scale
        bends: list[Array] = [arrays.tanh((standard - knot) / 3) for knot in _KNOTS]
        paired = arrays.concat([arrays.tanh((standard - k) / 2) for k in _PAIRED_KNOTS], axis=-1)
        return arrays.concat([_products(white), white, *bends, _products(paired)], axis=-1)


def _products(values: Array) -> Array:
    one, other = np.triu_indices(values.shape[-1])
    return values[..., one] * values[..., other]


def _prior_sds(size: int) -> np.ndarray:
    squares, pairs = (math.comb(count + 1, 2) for count in (size, size * len(_PAIRED_KNOTS)))
    counts = squares, size * (1 + len(_KNOTS)), pairs
    return np.repeat([_QUADRATIC_SD, _BEND_SD, _PAIRED_SD], counts)
