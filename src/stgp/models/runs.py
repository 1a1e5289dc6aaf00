"""Runs of posterior draws with equal covariance parameters, which one factorisation serves."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import rankdata

Draws = Mapping[str, np.ndarray]

Values = Mapping[str, np.ndarray]
"""Each site's value in one draw."""

_MAX_CELLS = 5_000_000  # Readings times the draws in a batch.


def one_draw(draws: Draws, index: int) -> dict[str, np.ndarray]:
    return {name: np.asarray(array[index]) for name, array in draws.items()}


def most_central(sites: Sequence[np.ndarray], count: int) -> int:
    """Of `count` draws, find the one whose values of these sites have the most middling ranks."""
    columns = np.hstack([np.zeros((count, 1)), *(np.reshape(site, (count, -1)) for site in sites)])
    return int(np.square(rankdata(columns, axis=0) - (count + 1) / 2).sum(axis=1).argmin())


def runs(draws: Draws, sites: Sequence[str]) -> list[slice]:
    """Cut the draws wherever one of the `sites` changes."""
    count = len(draws["coefficients"])
    changed = np.zeros(count - 1, bool)
    for name in sites:
        changed |= np.diff(draws[name], axis=0).any(axis=tuple(range(1, np.ndim(draws[name]))))
    edges = [0, *(1 + np.flatnonzero(changed)).tolist(), count]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def batches(
    draws: Draws, sites: Sequence[str], readings: int, tick: Callable[[int], object]
) -> Iterator[tuple[np.ndarray, Draws]]:
    """Yield the numbers and the values of some draws from one run, until all have been.

    The last draw of a run repeats until its batch is as wide as the others, so one compiled
    program serves them all.
    """
    found = runs(draws, sites)
    width = max(1, min(round(found[-1].stop / len(found)), _MAX_CELLS // readings))
    for run in found:
        for start in range(run.start, run.stop, width):
            numbers = np.minimum(start + np.arange(width), run.stop - 1)
            yield numbers, {name: np.asarray(array)[numbers] for name, array in draws.items()}
            tick(min(width, run.stop - start))
