"""Penalised splines, whose coefficients are their values at the knots."""

import abc
import math
import numbers

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy


class Spline(abc.ABC):
    """A spline whose coefficients v are its values at its `knots`.

    Its values at x are `basis(x) @ v`, and its roughness is `v @ penalty @ v`.
    """

    knots: np.ndarray
    penalty: np.ndarray

    @abc.abstractmethod
    def basis(self, x: ArrayLike) -> np.ndarray:
        """Return the matrix (n, knots) that interpolates from the knots to n points."""

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalise the penalty, among the splines whose values at the knots sum to zero.

        If the penalty is used as a prior's precision, the coefficients of these modes are
        independent normals, each with a precision in proportion to its roughness.

        Returns
        -------
        vectors : numpy.ndarray, shape (k, k - 1)
            Each column is a mode's values at the k knots, and has a mean square of 1. So
            `basis(x) @ vectors` gives the modes at x.
        roughness : numpy.ndarray, shape (k - 1,)
            The roughness of each mode, in rising order.
        """
        centred = null_space(np.ones((1, len(self.knots)))) * math.sqrt(len(self.knots))
        roughness, vectors = np.linalg.eigh(centred.T @ self.penalty @ centred)
        return centred @ vectors, roughness


class ThinPlateSpline(Spline):
    r"""A thin-plate spline in the plane, whose coefficients are its values at the knots.

    With coefficients v, the spline's values are `basis(x) @ v`, and its roughness is
    `v @ penalty @ v`, which equals

    .. math:: \iint \left( f_{xx}^2 + 2 f_{xy}^2 + f_{yy}^2 \right) \, dx \, dy.

    Use it to build a smooth surface in a program of your own. In a formula, write `s(x, y)`.

    Parameters
    ----------
    knots : array_like, shape (k, 2)
        Four or more distinct places, in planar coordinates, that do not lie on one line.

    Attributes
    ----------
    knots : numpy.ndarray, shape (k, 2)
        The knots.
    penalty : numpy.ndarray, shape (k, k)
        The matrix of the roughness.

    Raises
    ------
    ValueError
        If the knots have another shape, are not finite, are too few, repeat, or lie on one line.

    Examples
    --------
    >>> import stgp
    >>> spline = stgp.data.ThinPlateSpline([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> values = [0, 1, 1, 2]  # The plane x + y, at the knots.
    >>> (spline.basis([[0.25, 0.5]]) @ values).round(6).tolist()
    [0.75]
    """

    def __init__(self, knots: ArrayLike) -> None:
        self.knots = _finite(knots, "knots", (2,))
        count = len(np.unique(self.knots, axis=0))
        if count < max(len(self.knots), 4) or on_a_line(self.knots):
            raise ValueError("knots must be four or more distinct places that are not on one line.")
        self._origin, self._unit = self.knots.mean(axis=0), np.ptp(self.knots, axis=0).max()
        system = self._terms(self.knots)
        system = np.vstack([system, np.hstack([system[:, count:].T, np.zeros((3, 3))])])
        self._weights = np.linalg.inv(system)[:, :count]
        self.penalty = (self._weights[:count] + self._weights[:count].T) / 2 / self._unit**2

    def basis(self, x: ArrayLike) -> np.ndarray:
        """Evaluate the basis at some places.

        Parameters
        ----------
        x : array_like, shape (n, 2)
            The places, in the coordinates of the knots.

        Returns
        -------
        numpy.ndarray, shape (n, k)
            The matrix that interpolates from values at the k knots to values at the places.

        Raises
        ------
        ValueError
            If `x` has another shape, or is not finite.
        """
        return self._terms(_finite(x, "x", (2,))) @ self._weights

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalise the penalty, among the surfaces whose values at the knots sum to zero.

        If the penalty is used as a prior's precision, the coefficients of these modes are
        independent normals, each with a precision in proportion to its roughness.

        Returns
        -------
        vectors : numpy.ndarray, shape (k, k - 1)
            Each column is a mode's values at the k knots, and has a mean square of 1. So
            `basis(x) @ vectors` gives the modes at x.
        roughness : numpy.ndarray, shape (k - 1,)
            The roughness of each mode, in rising order. The first two modes are planes, whose
            roughness is 0, so they need a prior of their own.
        """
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

    def basis(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._spline(inside) + (x - inside)[:, None] * self._spline(inside, 1)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        vectors, roughness = super().modes()
        return vectors, np.append(0.0, roughness[1:])


class CyclicSpline(Spline):
    r"""A periodic cubic spline, whose coefficients are its values at evenly spaced knots.

    It has two continuous derivatives. With coefficients v, its values are `basis(x) @ v`, and its
    roughness is `v @ penalty @ v`, which equals

    .. math:: \int_0^{\text{period}} f''(t)^2 \, dt.

    Use it to build a seasonal curve in a program of your own. In a formula, write
    `s(x, cyclic=period)`.

    Parameters
    ----------
    count : int, default 7
        The number of knots, which is 3 or more. The first lies at time 0.
    period : float, default 365.2425
        The length of one cycle, in the units of time. The default is a year, in days.

    Attributes
    ----------
    knots : numpy.ndarray, shape (count,)
        The times of the knots.
    penalty : numpy.ndarray, shape (count, count)
        The matrix of the roughness.

    Raises
    ------
    ValueError
        If `count` is not a whole number of 3 or more, or `period` is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> import stgp
    >>> spline = stgp.data.CyclicSpline(count=6, period=24)
    >>> spline.basis(np.arange(48)).shape
    (48, 6)
    >>> bool(np.allclose(spline.basis([1]), spline.basis([25])))
    True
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

    def basis(self, x: ArrayLike) -> np.ndarray:
        """Evaluate the basis at some times.

        Parameters
        ----------
        x : array_like, shape (n,)
            The times, as numbers in the units of `period`. They may lie in any cycle.

        Returns
        -------
        numpy.ndarray, shape (n, count)
            The matrix that interpolates from values at the knots to values at the times.

        Raises
        ------
        ValueError
            If `x` has another shape, or does not hold finite numbers.
        """
        return self._spline(_finite(x, "x", ()))


def tensor_basis(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Build the basis of an interaction, by multiplying each column of a basis by each of another.

    If the two bases have the penalties `A` and `B`, the interaction has the two penalties
    `np.kron(A, np.eye(m))` and `np.kron(np.eye(k), B)`.

    Parameters
    ----------
    first : array_like, shape (n, k)
        One basis, evaluated at n rows.
    second : array_like, shape (n, m)
        The other basis, at the same rows.

    Returns
    -------
    numpy.ndarray, shape (n, k * m)
        The products. Column `i * m + j` is `first[:, i] * second[:, j]`.

    Raises
    ------
    ValueError
        If the bases are not matrices whose numbers of rows agree.

    Examples
    --------
    >>> import stgp
    >>> stgp.data.tensor_basis([[1, 2]], [[1, 10, 100]]).tolist()
    [[1, 10, 100, 2, 20, 200]]
    """
    first = np.asarray(first)
    return np.einsum("nk,nl->nkl", first, np.asarray(second)).reshape(len(first), -1)


def on_a_line(points: np.ndarray) -> bool:
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(spreads[-1] <= 1e-6 * spreads[0])


def _cubic_penalty(ends: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Integrate the products of second derivatives, which are linear between the `ends`."""
    middle, change, widths = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0), np.diff(ends)
    return middle.T * widths @ middle + change.T * widths @ change / 12


def _finite(values: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 1 + len(shape) or array.shape[1:] != shape or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be numbers of shape {('n', *shape)}, not {array.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))).size:
        raise ValueError(f"{name} is not finite in rows {bad[:8].tolist()}. Drop them.")
    return array.astype(float)
