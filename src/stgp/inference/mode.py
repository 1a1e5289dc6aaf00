"""Find the posterior's mode and its curvature.

The loop runs in Python around one compiled value-and-gradient function, which also gives the
Hessian by differences. A compiled line search would compile the likelihood several times over.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from stgp.inference.singular import refuse_noisy, refuse_start
from stgp.inference.target import Target

MAX_DENSE = 100
"""The most dimensions for which a Hessian or a dense covariance is estimated."""

_ROUNDS = 16
_STEPS = 25
_MAX_MOVE = 2.0  # Per step, along any axis whose posterior is not known to be wider.
# After this many steps at that limit, the curvature is measured again. A stale one can lead far
# down a flat ridge, to where rounding error drowns the gradient.
_MAX_STRIDES = 3

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Laplace(NamedTuple):
    """A normal approximation: its centre, and a root of its covariance, ``root @ root.T``.

    Above `MAX_DENSE` dimensions, `root` is only a diagonal.
    """

    position: np.ndarray
    root: np.ndarray


class _Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray


@eqx.filter_jit
def value_and_gradient(target: Target, position: Any) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(target.log_density)(position)


def locate_mode(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None = None,
    *,
    tolerance: float = 0.01,
    tick: Callable[[], Any] = lambda: None,
) -> Laplace:
    """Climb with L-BFGS, preconditioned by the curvature, which is measured again each round.

    It stops when a Newton step promises less than `tolerance` in log density. `root` is a first
    guess at the covariance's root, and `tick` is called at every evaluation.
    """
    if len(start) == 0:
        return Laplace(start, np.zeros((0, 0)))

    objective = functools.partial(_objective, target, tick)
    point = _Point(start, *objective(start))
    if not np.isfinite(point.value):
        refuse_start(target)
    point, root = _climb(objective, point, root, tolerance)
    refuse_noisy(target, lambda position: objective(position)[0], point.position, point.value)
    return Laplace(point.position, root)


def refine(
    target: Target, near: Laplace, tolerance: float, steps: int, tick: Callable[[], object]
) -> Laplace:
    """Climb a few steps from a similar posterior's mode, and keep that one's curvature."""
    objective = functools.partial(_objective, target, tick)
    point = _Point(near.position, *objective(near.position))
    return Laplace(_descend(objective, point, near.root, tolerance, steps).position, near.root)


def _objective(
    target: Target, tick: Callable[[], object], position: np.ndarray
) -> tuple[float, np.ndarray]:
    tick()
    value, gradient = jax.device_get(value_and_gradient(target, position))
    return (-float(value) if np.isfinite(gradient).all() else np.inf), -gradient


def _climb(
    objective: Objective, point: _Point, root: np.ndarray | None, tolerance: float
) -> tuple[_Point, np.ndarray]:
    if (size := len(point.position)) > MAX_DENSE:
        return _descend(objective, point, np.ones(size), tolerance, 8 * _STEPS), np.ones(size)
    root = _curvature(objective, point, np.eye(size) * 0.1) if root is None else root
    for _ in range(_ROUNDS):
        before, point = point, _descend(objective, point, root, tolerance, _STEPS)
        root = _curvature(objective, point, root)
        if np.sum((point.gradient @ root) ** 2) / 2 < tolerance or point is before:
            break
    return point, root


def _curvature(objective: Objective, point: _Point, root: np.ndarray) -> np.ndarray:
    """Difference the gradient along the columns of `root`, and return an updated root."""
    step = 1e-3
    changes = [objective(point.position + step * axis)[1] - point.gradient for axis in root.T]
    hessian = np.array(changes) @ root / step
    if not np.isfinite(hessian).all():
        return root
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # Away from the mode, curvature can be negative or nil: keep its size, within limits.
    return root @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-3))


_lbfgs = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_update = jax.jit(_lbfgs.update)


def _descend(
    objective: Objective, point: _Point, root: np.ndarray, tolerance: float, steps: int
) -> _Point:
    """Take L-BFGS steps in the coordinates that `root`, a matrix or its diagonal, whitens."""
    scale = np.matmul if root.ndim == 2 else np.multiply
    white, strides = np.zeros(len(root)), 0
    state = _lbfgs.init(white)
    reach = _MAX_MOVE * np.maximum(1.0, np.linalg.norm(root.reshape(len(root), -1), axis=1) / 4)
    for _ in range(steps):
        gradient = scale(root.T, point.gradient)
        direction, state = _lbfgs_update(gradient, state, white)
        direction = -np.asarray(direction)
        if not gradient @ direction < 0:  # The memory holds negative curvature: start afresh.
            direction, state = _lbfgs_update(gradient, _lbfgs.init(white), white)
            direction = -np.asarray(direction)
        slope, move = gradient @ direction, scale(root, direction)
        if -slope / 2 < tolerance / 4:
            break
        length = min(1.0, 1 / np.abs(move / reach).max())
        for _ in range(20):
            position = point.position + length * move
            trial = _Point(position, *objective(position))
            if trial.value <= point.value + 1e-4 * length * slope:
                break
            length /= 3
        else:
            break
        point, white = trial, white + length * direction
        strides += np.abs(length * move / reach).max() > 0.999
        if strides >= _MAX_STRIDES and root.ndim == 2:
            break
    return point
