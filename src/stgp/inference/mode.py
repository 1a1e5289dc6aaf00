"""Find the posterior's mode and its curvature.

The loop runs in Python around one compiled value-and-gradient function, which also gives the
Hessian by differences. A compiled line search would compile the likelihood several times over.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from stgp.inference.flat import Flat, differentiate
from stgp.inference.lbfgs import Memory, Objective, Point, backtrack
from stgp.inference.singular import refuse_noisy, refuse_start
from stgp.inference.target import Target

MAX_DENSE = 100
"""The most dimensions for which a search measures the Hessian, or NUTS a dense covariance."""

_ROUNDS = 16
_STEPS = 25
_MAX_MOVE = 2.0  # Per step, along any axis whose posterior is not known to be wider.
# After this many steps at that limit, the curvature is measured again. A stale one can lead far
# down a flat ridge, to where rounding error swamps the gradient.
_MAX_STRIDES = 3
_CLOSE = 1.5  # A point within so many standard deviations of a known mode belongs to it.


class Laplace(NamedTuple):
    """A normal approximation: its centre, and a root of its covariance, `root @ root.T`.

    Above `MAX_DENSE` dimensions, `root` is only a diagonal.
    """

    position: np.ndarray
    root: np.ndarray


def value_and_gradient(target: Target, position: ArrayLike) -> tuple[jax.Array, jax.Array]:
    return differentiate(Flat.of(target), position)


def locate_mode(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None = None,
    *,
    tolerance: float = 0.01,
    tick: Callable[[], object] = lambda: None,
    known: Sequence[Laplace] = (),
) -> Laplace:
    """Maximise by L-BFGS, preconditioned by the curvature, which is measured again each round.

    It stops when a Newton step promises less than `tolerance` in log density. `root` is a first
    guess at the covariance's root, and `tick` is called at every evaluation. An optimisation run
    that comes close to a `known` mode stops, and returns that one.
    """
    if len(start) == 0:
        return Laplace(start, np.zeros((0, 0)))

    objective = functools.partial(_objective, Flat.of(target), tick)
    point = Point(start, *objective(start))
    if not np.isfinite(point.value):
        refuse_start(target)
    point, root = _optimize(objective, point, root, tolerance, known)
    if (same := _close_mode(point, known)) is not None:
        return same
    refuse_noisy(target, lambda position: objective(position)[0], point.position, point.value)
    return Laplace(point.position, root)


def refine(
    target: Target, near: Laplace, tolerance: float, steps: int, tick: Callable[[], object]
) -> Laplace:
    """Take a few L-BFGS steps from a similar posterior's mode, and keep that mode's curvature."""
    objective = functools.partial(_objective, Flat.of(target), tick)
    point = Point(near.position, *objective(near.position))
    return Laplace(_descend(objective, point, near.root, tolerance, steps).position, near.root)


def with_curvature(target: Target, near: Laplace, tick: Callable[[], object]) -> Laplace:
    """Replace a diagonal root by a dense one. Each axis costs a gradient."""
    objective = functools.partial(_objective, Flat.of(target), tick)
    point = Point(near.position, *objective(near.position))
    return Laplace(near.position, _curvature(objective, point, np.diag(near.root) * 0.1))


def _objective(
    flat: Flat, tick: Callable[[], object], position: np.ndarray
) -> tuple[float, np.ndarray]:
    tick()
    value, gradient = map(np.asarray, differentiate(flat, position))
    return (-float(value) if np.isfinite(gradient).all() else np.inf), -gradient


def _close_mode(point: Point, known: Sequence[Laplace]) -> Laplace | None:
    for mode in known:
        if np.linalg.norm(np.linalg.solve(mode.root, point.position - mode.position)) < _CLOSE:
            return mode
    return None


def _optimize(
    objective: Objective,
    point: Point,
    root: np.ndarray | None,
    tolerance: float,
    known: Sequence[Laplace],
) -> tuple[Point, np.ndarray]:
    if (size := len(point.position)) > MAX_DENSE:
        return _descend(objective, point, np.ones(size), tolerance, 8 * _STEPS), np.ones(size)
    root = _curvature(objective, point, np.eye(size) * 0.1) if root is None else root
    for _ in range(_ROUNDS):
        before, point = point, _descend(objective, point, root, tolerance, _STEPS, known)
        if _close_mode(point, known) is not None:
            break
        root = _curvature(objective, point, root)
        if np.sum((point.gradient @ root) ** 2) / 2 < tolerance or point is before:
            break
    return point, root


def _curvature(objective: Objective, point: Point, root: np.ndarray) -> np.ndarray:
    """Difference the gradient along the columns of `root`, and return an updated root."""
    step = 1e-3
    changes = [objective(point.position + step * axis)[1] - point.gradient for axis in root.T]
    hessian = np.array(changes) @ root / step
    if not np.isfinite(hessian).all():
        return root
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # Away from the mode, curvature can be negative or nil: keep its size, within limits.
    return root @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-3))


def _descend(
    objective: Objective,
    point: Point,
    root: np.ndarray,
    tolerance: float,
    steps: int,
    known: Sequence[Laplace] = (),
) -> Point:
    """Take L-BFGS steps in the coordinates that `root`, a matrix or its diagonal, whitens."""
    scale = np.matmul if root.ndim == 2 else np.multiply
    memory, strides = Memory(), 0
    reach = _MAX_MOVE * np.maximum(1.0, np.linalg.norm(root.reshape(len(root), -1), axis=1) / 4)
    for _ in range(steps):
        gradient = scale(root.T, point.gradient)
        direction = memory.direction(gradient)
        if -(gradient @ direction) / 2 < tolerance / 4:
            break
        move = scale(root, direction)
        found = backtrack(objective, point, move, min(1.0, 1 / np.abs(move / reach).max()))
        if found is None:
            break
        point, length = found
        memory.note(length * direction, scale(root.T, point.gradient) - gradient)
        strides += np.abs(length * move / reach).max() > 0.999
        if (strides >= _MAX_STRIDES and root.ndim == 2) or _close_mode(point, known) is not None:
            break
    return point
