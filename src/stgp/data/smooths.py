"""The basis of a formula's smooth: a penalised spline that flattens beyond the training range."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from stgp.data.splines import (
    CyclicSpline,
    NaturalSpline,
    Spline,
    ThinPlateSpline,
    on_a_line,
)

_KNOTS = {1: 10, 2: 30}  # By the number of covariates.
_FEWEST = {1: 4, 2: 6}  # Distinct values.
_EVEN = 0.1  # Knots move this share of the way from quantiles to even steps, so that none collide.
# Beyond the range, a curve moves at most as far as its last slope would over this share of it.
_RUN_ON = 0.1
# There, an extra sd rises to twice the curve's own, which covers a line that goes on for a range.
_EXTRA_SD, _EXTRA_SD_RATE = 2.0, 1.5


class SmoothBasis(NamedTuple):
    """A smooth's basis, as learned from the training rows.

    There is one curve, or one for each level of a factor. A curve's columns have means of 0 in its
    training rows, and a mean square near 1. One last column is 0 within the training range and
    grows beyond it, so that the smooth is less certain there.
    """

    origin: np.ndarray  # With `unit`, it takes each covariate's range to [0, 1].
    unit: np.ndarray
    knots: np.ndarray  # (knots, covariates)
    edge: np.ndarray  # The corners of the range, in order. A cycle has none.
    modes: np.ndarray  # (knots, columns): their values at the knots.
    shares: np.ndarray  # (columns,): of the smooth's variance, or 0 for a line or a plane.
    means: np.ndarray  # (curves, columns)

    @classmethod
    def learn(
        cls,
        x: np.ndarray,
        curve: np.ndarray,
        period: float | None,
        count: int | None,
        is_held: np.ndarray,
    ) -> "SmoothBasis":
        """Place knots among x (rows, 1 or 2). `curve` is the number of each row's curve.

        `is_held` marks the covariates whose linear effect is already in another term. A single
        curve then has no linear part. With several curves, each one's linear part is a departure
        from that effect, and is shrunk as much as their smoothest penalised mode.
        """
        dimension = x.shape[1]
        distinct = np.unique(x if period is None else x % period, axis=0)
        if len(distinct) < _FEWEST[dimension]:
            raise ValueError(
                f"A smooth needs at least {_FEWEST[dimension]} distinct values, and there are "
                f"{len(distinct)}. Use a linear term, or a factor: C(...)."
            )
        origin, unit = x.min(axis=0), np.ptp(x, axis=0)
        if dimension == 2 and (not unit.all() or on_a_line((distinct - origin) / unit)):
            raise ValueError("Its two covariates lie on one line. Smooth only one of them.")
        count = min(count or _KNOTS[dimension], len(distinct))
        if period is not None:
            origin, unit = np.zeros(1), np.array([period])
            knots, edge = np.arange(count)[:, None] / count, np.zeros((0, 1))
        else:
            knots, edge = _knots_and_edge((distinct - origin) / unit, count)
        modes, roughness = _spline(knots, is_cyclic=period is not None).modes()
        shares = np.divide(1, roughness, np.zeros_like(roughness), where=roughness > 0)
        if period is None:
            modes[:, :dimension] = (knots - knots.mean(axis=0)) / knots.std(axis=0)
            shares[:dimension] = is_held * shares.max()
            kept = np.append(~is_held | curve.any(), np.full(len(shares) - dimension, True))
            modes, shares = modes[:, kept], shares[kept]
        found = cls(origin, unit, knots, edge, modes, shares / shares.sum(), np.zeros(0))
        columns = found._uncentered(x)[0]
        means = [columns[curve == number].mean(axis=0) for number in range(curve.max() + 1)]
        return found._replace(means=np.array(means))

    def columns(self, x: np.ndarray, curve: np.ndarray) -> np.ndarray:
        """Return (rows, curves * columns + 1)."""
        (own, beyond), curves = self._uncentered(x), len(self.means)
        by_curve = np.zeros((len(x), *self.means.shape))
        by_curve[np.arange(len(x)), curve] = own - self.means[curve]
        extra = -_EXTRA_SD * np.expm1(-_EXTRA_SD_RATE * beyond) / np.sqrt(curves)
        return np.column_stack([by_curve.reshape(len(x), -1), extra])

    def _uncentered(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one curve's columns, and how far each row lies beyond the range."""
        x, is_cyclic = (x - self.origin) / self.unit, not len(self.edge)
        nearest = x if is_cyclic else nearest_within(self.edge, x)
        beyond = np.linalg.norm(x - nearest, axis=1)
        kept = -_RUN_ON * np.expm1(-beyond / _RUN_ON) / np.maximum(beyond, 1e-300)
        x = nearest + kept[:, None] * (x - nearest)
        basis = _spline(self.knots, is_cyclic=is_cyclic).basis(x if x.shape[1] == 2 else x[:, 0])
        return basis @ self.modes, beyond


def nearest_within(edge: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the nearest points of an interval, or of a polygon that runs anticlockwise."""
    if x.shape[1] == 1:
        return np.clip(x, edge[0], edge[1])
    nearest, least, outside = x.copy(), np.full(len(x), np.inf), np.zeros(len(x), bool)
    for corner, side in zip(edge, np.roll(edge, -1, axis=0) - edge, strict=True):
        outside |= (x - corner) @ [side[1], -side[0]] > 1e-12
        foot = corner + np.clip((x - corner) @ side / (side @ side), 0, 1)[:, None] * side
        distance = np.linalg.norm(x - foot, axis=1)
        nearest[distance < least], least = foot[distance < least], np.minimum(least, distance)
    return np.where(outside[:, None], nearest, x)


def _spline(knots: np.ndarray, *, is_cyclic: bool) -> Spline:
    if is_cyclic:
        return CyclicSpline(len(knots), 1.0)
    return ThinPlateSpline(knots) if knots.shape[1] == 2 else NaturalSpline(knots[:, 0])


def _knots_and_edge(distinct: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if distinct.shape[1] == 1:
        even = np.linspace(0, 1, count)
        knots = _EVEN * even + (1 - _EVEN) * np.quantile(distinct, even)
        return knots[:, None], np.array([[0.0], [1.0]])
    # Each knot is the point that is farthest from those before it.
    gaps, chosen = np.linalg.norm(distinct - distinct.mean(axis=0), axis=1), list[int]()
    for _ in range(count):
        own = np.linalg.norm(distinct - distinct[gaps.argmax()], axis=1)
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, own) if len(chosen) > 1 else own
    return distinct[chosen], distinct[ConvexHull(distinct).vertices]
