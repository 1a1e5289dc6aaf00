"""Penalised splines, whose coefficients are their values at the knots."""

import abc
import math
import numbers
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy


class Spline(abc.ABC):
    """With values v at its `knots`, it is ``basis(x) @ v``, of roughness ``v @ penalty @ v``."""

    knots: np.ndarray
    penalty: np.ndarray

    @abc.abstractmethod
    def basis(self, x: Any) -> np.ndarray:
        """Return the matrix (n, knots) that interpolates from the knots to n points."""

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalise the penalty among values that sum to zero.

        Returns columns (knots, knots - 1) with a mean square of 1, and their roughnesses, rising.
        Under the penalty as a prior, their multiples are independent.
        """
        centred = null_space(np.ones((1, len(self.knots)))) * math.sqrt(len(self.knots))
        roughness, vectors = np.linalg.eigh(centred.T @ self.penalty @ centred)
        return centred @ vectors, roughness


class ThinPlateSpline(Spline):
    """The thin-plate spline in the plane, on `knots` (k, 2): four or more, and not on one line.

    Its roughness is the integral of the squared second derivatives. The first two modes are planes,
    which have none.
    """

    def __init__(self, knots: Any) -> None:
        self.knots = _finite(knots, "knots", (2,))
        count = len(np.unique(self.knots, axis=0))
        if count < max(len(self.knots), 4) or on_a_line(self.knots):
            raise ValueError("knots must be four or more distinct places that are not on one line.")
        self._origin, self._unit = self.knots.mean(axis=0), np.ptp(self.knots, axis=0).max()
        system = self._terms(self.knots)
        system = np.vstack([system, np.hstack([system[:, count:].T, np.zeros((3, 3))])])
        self._weights = np.linalg.inv(system)[:, :count]
        self.penalty = (self._weights[:count] + self._weights[:count].T) / 2 / self._unit**2

    def basis(self, x: Any) -> np.ndarray:
        return self._terms(_finite(x, "x", (2,))) @ self._weights

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        vectors, roughness = super().modes()
        return vectors, np.append([0.0, 0.0], roughness[2:])

    def _terms(self, points: np.ndarray) -> np.ndarray:
        squares = cdist(points, self.knots, "sqeuclidean") / self._unit**2
        planes = np.column_stack([np.ones(len(points)), (points - self._origin) / self._unit])
        return np.hstack([xlogy(squares, squares) / (16 * np.pi), planes])


class NaturalSpline(Spline):
    """The cubic spline on rising `knots` that goes on as a line beyond them.

    Its roughness is the integral of the second derivative's square. The first mode is a line.
    """

    def __init__(self, knots: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline  # Slow to import.

        self.knots = knots
        self._spline: CubicSpline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        self.penalty = _cubic_penalty(knots, self._spline(knots, 2))

    def basis(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        vectors, roughness = super().modes()
        return vectors, np.append(0.0, roughness[1:])


class CyclicSpline(Spline):
    """The periodic cubic spline on `count` evenly spaced knots, the first at time 0.

    It has two continuous derivatives. Its roughness is the integral of the second one's square.
    """

    def __init__(self, count: int = 7, period: float = 365.2425) -> None:
        from scipy.interpolate import CubicSpline  # Slow to import.

        if not (isinstance(count, numbers.Integral) and count >= 3 and 0 < period < math.inf):
            raise ValueError(
                f"count must be 3 or more, and period positive: {count!r}, {period!r}."
            )
        ends = np.linspace(0, period, count + 1)
        values = np.eye(count)[np.arange(count + 1) % count]
        self.knots = ends[:-1]
        self._spline: CubicSpline = CubicSpline(ends, values, bc_type="periodic")
        self.penalty = _cubic_penalty(ends, self._spline(ends, 2))

    def basis(self, x: Any) -> np.ndarray:
        return self._spline(_finite(x, "x", ()))


def tensor_basis(first: Any, second: Any) -> np.ndarray:
    """Multiply each column of one basis (n, k) by each of another (n, l), giving (n, k * l).

    Its penalties are ``kron(first_penalty, eye(l))`` and ``kron(eye(k), second_penalty)``.
    """
    return np.einsum("nk,nl->nkl", first, second).reshape(len(first), -1)


def on_a_line(points: np.ndarray) -> bool:
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spreads[-1] <= 1e-6 * spreads[0])


def _cubic_penalty(ends: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Integrate the products of second derivatives, which are linear between the `ends`."""
    middle, change, widths = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0), np.diff(ends)
    return middle.T * widths @ middle + change.T * widths @ change / 12


def _finite(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 1 + len(shape) or array.shape[1:] != shape or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be numbers of shape {('n', *shape)}, not {array.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))).size:
        raise ValueError(f"{name} is not finite in rows {bad[:8].tolist()}. Drop them.")
    return array.astype(float)
