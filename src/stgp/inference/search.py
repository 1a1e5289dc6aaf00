"""Search for a posterior's modes, from one start or from several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stgp.inference.journal import Mode
from stgp.inference.mode import Laplace, locate_mode
from stgp.inference.progress import Progress
from stgp.inference.target import Target

_LEAST_MASS = 0.05  # Of a second mode that matters, relative to the best mode.
SECOND_MODE_SDS = 6.0  # How many posterior sds from the best mode a distinct one lies.


class Stage(NamedTuple):
    """What a search is called, and how near to the mode it has to come, in log density."""

    label: str = "Finding the mode"
    tolerance: float = 0.01
    checked: bool = True  # Whether a resumed run is sure to have the same density.


FINAL = Stage()


def approximate(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None,
    progress: Progress,
    stage: Stage = FINAL,
) -> Laplace:
    """Find the mode, with a progress bar, or recall it from the run's journal."""
    if not len(start):
        return locate_mode(target, start)
    return _mode(target, start, root, progress, stage).laplace


def _mode(
    target: Target,
    start: np.ndarray,
    root: np.ndarray | None,
    progress: Progress,
    stage: Stage,
    known: Sequence[Laplace] = (),
) -> Mode:
    def search() -> Laplace:
        with progress.bar(stage.label, unit="gradients") as bar:
            return locate_mode(
                target, start, root, tolerance=stage.tolerance, tick=bar.update, known=known
            )

    return progress.journal.mode(target, search, stage.checked)


def find_modes(
    target: Target, starts: list[np.ndarray], progress: Progress, stage: Stage = FINAL
) -> list[tuple[Laplace, float]]:
    """Optimise from each start. Return the mode of most mass, then any others that matter.

    Each comes with its mass relative to the first. The same mode may be listed several times.
    """
    if len(starts) == 1:
        return [(approximate(target, starts[0], None, progress, stage), 1.0)]
    modes: list[Mode] = []
    for start in starts:
        modes.append(_mode(target, start, None, progress, stage, [mode.laplace for mode in modes]))
    masses = np.array([mode.log_density + np.linalg.slogdet(mode.root)[1] for mode in modes])
    ratios = np.exp(masses - masses.max())
    return [(modes[i].laplace, ratios[i]) for i in np.argsort(-ratios) if ratios[i] > _LEAST_MASS]


def approximate_best(
    target: Target, starts: list[np.ndarray], progress: Progress, stage: Stage = FINAL
) -> Laplace:
    """Optimise from each start, and keep the mode of most mass. Warn of a second mode."""
    (best, _), *others = find_modes(target, starts, progress, stage)
    for mode, ratio in others:
        distance = np.linalg.norm(np.linalg.solve(best.root, mode.position - best.position))
        if distance > SECOND_MODE_SDS:
            progress.doubt(
                f"The posterior has a second mode, with about {ratio:.0%} of the first one's mass, "
                "which the chains may miss whatever R-hat says. Fix a decay, or tighten its prior."
            )
            break
    return best
