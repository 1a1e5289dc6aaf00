"""Limited-memory BFGS directions (Nocedal and Wright 2006, algorithm 7.4), and a line search."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_PAIRS = 10

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a position to the value that is to be minimised, and its gradient."""


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray


class Memory:
    """The latest steps, and the changes of gradient that they brought.

    Its first guess at the inverse Hessian is the identity, which suits whitened coordinates.
    With `rescaled`, that is multiplied to fit the latest step.
    """

    def __init__(self, *, rescaled: bool = False) -> None:
        self._rescaled = rescaled
        self._pairs = deque[tuple[np.ndarray, np.ndarray, float]](maxlen=_PAIRS)

    def note(self, step: np.ndarray, change: np.ndarray) -> None:
        if curvature := float(step @ change):
            self._pairs.append((step, change, curvature))

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Return the quasi-Newton step, or minus the gradient if that step would not descend."""
        direction, shares = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step @ direction / curvature)
            direction -= shares[-1] * change
        if self._rescaled and self._pairs:
            _, change, curvature = self._pairs[-1]
            direction *= curvature / (change @ change)
        for step, change, curvature in self._pairs:
            direction += (shares.pop() - change @ direction / curvature) * step
        if gradient @ direction < 0:
            return direction
        self._pairs.clear()  # They hold negative curvature.
        return -gradient


def backtrack(
    objective: Objective, point: Point, move: np.ndarray, length: float
) -> tuple[Point, float] | None:
    """Shorten a step until the value falls enough. Return its end and its length, if it does."""
    slope = point.gradient @ move
    for _ in range(20):
        position = point.position + length * move
        trial = Point(position, *objective(position))
        if trial.value <= point.value + 1e-4 * length * slope:
            return trial, length
        length /= 3
    return None


def minimize(objective: Objective, start: np.ndarray, tolerance: float, steps: int) -> np.ndarray:
    """Descend until ten steps together gain less than `tolerance`. Each moves by at most 1."""
    point, memory = Point(start, *objective(start)), Memory(rescaled=True)
    values = [point.value]
    for _ in range(steps):
        move = memory.direction(point.gradient)
        found = backtrack(objective, point, move, 1 / max(1.0, float(np.linalg.norm(move))))
        if found is None:
            break
        before, point = point, found[0]
        step, change = point.position - before.position, point.gradient - before.gradient
        if step @ change > 0:
            memory.note(step, change)
        values.append(point.value)
        if len(values) > 10 and values[-11] - point.value < tolerance:
            break
    return point.position
