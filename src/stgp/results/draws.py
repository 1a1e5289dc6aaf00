"""Choose among the draws that a fit's groups hold."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from stgp.inference.options import check_whole
from stgp.results.arviz import arrays_of

_ARVIZ_GROUPS = ("posterior", "sample_stats", "observed_data", "submodel")


class Chosen(NamedTuple):
    """Draws (chain, draw, ...) by site, and some positions among their joined chains."""

    posterior: dict[str, np.ndarray]
    positions: np.ndarray


def whole_draws(tree: xr.DataTree, count: int) -> Chosen:
    """Choose `count` evenly among the draws that kept every site, a latent field included."""
    numbers = _whole_numbers(tree)
    posterior = {name: array[:, numbers] for name, array in arrays_of(tree, "posterior").items()}
    posterior |= arrays_of(tree, "thinned")
    for name, array in arrays_of(tree, "submodel").items():  # Independent: any pairing will do.
        posterior[name] = array[:, _evenly(len(numbers), array.shape[1])]
    return Chosen(posterior, _evenly(count, len(posterior["coefficients"]) * len(numbers)))


def parameter_draws(tree: xr.DataTree, count: int) -> Chosen:
    """Choose `count` evenly among all the draws, without the thinned sites."""
    sizes = tree["posterior"].sizes
    return Chosen(arrays_of(tree, "posterior"), _evenly(count, sizes["chain"] * sizes["draw"]))


def arviz_groups(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    names = [name for name in _ARVIZ_GROUPS if name in tree.children]
    if "constant_data" in tree.children:  # It says what the thinned sites' entries are.
        names += [name for name in ("constant_data", "thinned") if name in tree.children]
    return {name: tree[name].to_dataset().copy(deep=True) for name in names}


def thinned_groups(tree: xr.DataTree, most: int) -> tuple[dict[str, xr.Dataset], Chosen]:
    """Return ArviZ's groups thinned to `most` draws that kept every site, and those draws."""
    posterior, numbers = whole_draws(tree, 1).posterior, _whole_numbers(tree)
    chains, groups = len(posterior["coefficients"]), arviz_groups(tree)
    check_whole("draws", most, chains)
    kept = _evenly(min(most // chains, len(numbers)), len(numbers))
    for name in ("posterior", "sample_stats"):
        groups[name] = groups[name].sel(draw=numbers[kept])
    return groups, Chosen(posterior, (np.arange(chains)[:, None] * len(numbers) + kept).ravel())


def _whole_numbers(tree: xr.DataTree) -> np.ndarray:
    return tree["thinned" if "thinned" in tree.children else "posterior"]["draw"].to_numpy()


def _evenly(count: int, total: int) -> np.ndarray:
    return (2 * np.arange(count) + 1) * total // (2 * count)
