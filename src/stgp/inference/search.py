"""Search for a posterior's modes, from one start or from several."""

from typing import Any

import numpy as np

from stgp.inference.mode import Laplace, locate_mode, value_and_gradient
from stgp.inference.progress import Progress
from stgp.inference.target import Target

_RIVAL_MASS, RIVAL_DISTANCE = 0.05, 6.0  # Relative to the best mode, and in its deviations.


def approximate(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None,
    progress: Progress,
    *,
    label: str = "Finding the mode",
    tolerance: float = 0.01,
) -> Laplace:
    """Find the mode, with a progress bar, or recall it from the run's journal."""

    def search() -> Laplace:
        with progress.bar(label, unit="gradients") as bar:
            return locate_mode(target, start, root, tolerance=tolerance, tick=bar.update)

    return progress.journal.mode(target, search) if len(start) else search()


def find_modes(
    target: Target, starts: list[np.ndarray], progress: Progress, **options: Any
) -> list[tuple[Laplace, float]]:
    """Climb from each start. Return the mode of most mass, then any others that rival it.

    Each comes with its mass relative to the first. The same mode may be listed several times.
    """
    modes = [approximate(target, start, None, progress, **options) for start in starts]
    if len(modes) == 1:
        return [(modes[0], 1.0)]
    heights = [value_and_gradient(target, mode.position)[0] for mode in modes]
    masses = np.array(heights) + [np.linalg.slogdet(mode.root)[1] for mode in modes]
    ratios = np.exp(masses - masses.max())
    return [(modes[i], ratios[i]) for i in np.argsort(-ratios) if ratios[i] > _RIVAL_MASS]


def approximate_best(target: Target, starts: list[np.ndarray], progress: Progress) -> Laplace:
    """Climb from each start, and keep the mode of most mass. Warn if a distant one rivals it."""
    (best, _), *rivals = find_modes(target, starts, progress)
    for mode, ratio in rivals:
        distance = np.linalg.norm(np.linalg.solve(best.root, mode.position - best.position))
        if distance > RIVAL_DISTANCE:
            progress.doubt(
                f"The posterior has a second mode, with about {ratio:.0%} of the first one's mass, "
                "which the chains may miss whatever R-hat says. Fix a decay, or tighten its prior."
            )
            break
    return best
