"""Runs of posterior draws with equal covariance parameters, which one factorisation serves."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

Draws = Mapping[str, np.ndarray]

Values = Mapping[str, np.ndarray | jax.Array]
"""Each site's value in one draw."""

Tick = Callable[..., object]
"""Moves a progress bar on by some draws, or by one."""

_MAX_CELLS = 5_000_000  # Readings times the draws in a batch.
_SMALL_SITE = 30  # A site with more values holds effects, and not parameters.


def one_draw(draws: Draws, index: int) -> dict[str, np.ndarray]:
    return {name: np.asarray(array[index]) for name, array in draws.items()}


def some_draws(draws: Draws, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Select some draws. A large site is a list of views, and stays one."""
    return {
        name: [site[number] for number in numbers] if isinstance(site, list) else site[numbers]
        for name, site in draws.items()
    }


def parameters_of(draws: Draws) -> list[np.ndarray]:
    sites = (array for name, array in draws.items() if name != "coefficients")
    return [array for array in sites if np.size(array[0]) <= _SMALL_SITE]


def most_central(sites: Sequence[np.ndarray], count: int) -> int:
    """Of `count` draws, find the one whose values of these sites have the most middling ranks."""
    return int(np.square(_centered_ranks(sites, count)).sum(axis=1).argmin())


def in_strata(draws: Draws, first: int, size: int) -> np.ndarray:
    """Order the draws into strata: a central one of `first` draws, and then others of `size`.

    A coefficient is uncertain where the range is long, and kriging then carries most of its error
    to new places. Under a shorter range the two no longer cancel, and an area's interval can be
    15% too wide. So the strata are of the parameter on which the coefficients' spread depends the
    most. Within them the order is random.
    """
    count = len(draws["coefficients"])
    ranks = _centered_ranks(parameters_of(draws), count)
    spread = np.abs(_centered_ranks([draws["coefficients"]], count))
    chosen = np.abs(spread.T @ ranks).max(axis=0).argmax()
    rising, start = np.argsort(ranks[:, chosen], kind="stable"), max(count - first, 0) // 2
    order = np.r_[rising[start : start + first], rising[:start], rising[start + first :]]
    stratum = np.maximum((np.arange(count) - first) // size, -1)
    return order[np.lexsort((np.random.default_rng(0).permutation(count), stratum))]


def _centered_ranks(sites: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Return (count, values), after one column of zeros, which serves if there are no sites."""
    columns = np.hstack([np.zeros((count, 1)), *(np.reshape(site, (count, -1)) for site in sites)])
    return pd.DataFrame(columns).rank().to_numpy() - (count + 1) / 2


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
