"""R-hat and effective sample sizes of a run, and the verdict on convergence."""

import atexit
import functools
import importlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from stgp._threads import SILENCING, guarded
from stgp._warnings import warn
from stgp.inference import mixing

MAX_R_HAT = 1.01
_MAX_DIVERGING = 0.01
_CELLS = 2**18  # Draws that are diagnosed together. Each takes a dozen numbers of working memory.


class ConvergenceWarning(UserWarning):
    """A warning that the draws may not represent the posterior.

    It is given if R-hat stays above 1.01 or the bulk effective sample size stays below its target,
    if over 1% of the Hamiltonian trajectories diverge, if the posterior has a second mode that the
    chains may miss, or if a run is interrupted. The message names the cause, and the result's
    `converged` is False. Cross-validation gives it for folds that do not converge.
    """


def warn_of_convergence(message: str) -> None:
    warn(message, ConvergenceWarning)


class Diagnostics(NamedTuple):
    """Rank-normalised split R-hat, and bulk and tail ESS, one entry per parameter."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray

    def failing(self, target_ess: float) -> np.ndarray:
        return ~((self.r_hat <= MAX_R_HAT) & (self.ess_bulk >= target_ess))


@functools.cache
@guarded
def import_arviz() -> ModuleType:
    """Import ArviZ, which takes seconds, only when it is needed.

    Version 0.23 announces its successor, and notes that in the user's cache, or fails if it cannot.
    """
    with SILENCING, warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            return importlib.import_module("arviz")
        except OSError:
            return _import_with_temporary_cache("arviz")


def _import_with_temporary_cache(name: str) -> ModuleType:
    folder, usual = tempfile.mkdtemp(prefix="stgp-"), os.environ.get("XDG_CACHE_HOME")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)  # Matplotlib may go on using it.
    os.environ["XDG_CACHE_HOME"] = folder
    try:
        return importlib.import_module(name)
    finally:
        if usual is None:
            del os.environ["XDG_CACHE_HOME"]
        else:
            os.environ["XDG_CACHE_HOME"] = usual


def diagnose(draws: np.ndarray, *, tail: bool = True) -> Diagnostics:
    """Diagnose draws (chain, draw, parameter). Too few draws, or no `tail`, give NaN."""
    chains, length, size = draws.shape
    found = np.full((3, size), np.nan)
    if length < 8:
        return Diagnostics(*found)
    usable = np.flatnonzero(~np.isnan(draws).any(axis=(0, 1)))
    width = max(1, _CELLS // (chains * length))
    for start in range(0, len(usable), width):
        chosen = usable[start : start + width]
        whole = np.ascontiguousarray(draws[..., chosen].transpose(2, 0, 1), float)
        with np.errstate(all="ignore"):  # A stuck chain gives NaN, which fails.
            found[:2, chosen] = _of_bulk(whole)
            if tail:
                found[2, chosen] = mixing.tail_size(whole)
    return Diagnostics(*found)


def _of_bulk(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and the bulk ESS of draws (parameter, chain, draw)."""
    halves = mixing.split(draws)
    scores = mixing.normal_scores(halves)
    size = mixing.effective_size(scores)
    if draws.shape[1] == 1:  # A single chain's halves count as two chains, and are split again.
        halves = mixing.split(draws[..., draws.shape[2] % 2 :].reshape(len(draws), 2, -1))
        scores = mixing.normal_scores(halves)
    return mixing.rank_r_hat(halves, scores), size


def flatten(values: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Turn sites (chain, draw, ...) into names and one array (chain, draw, parameter)."""
    names = [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, array in values.items()
        for index in np.ndindex(array.shape[2:])
    ]
    columns = [array.reshape(*array.shape[:2], -1) for array in values.values()]
    return names, np.concatenate(columns, axis=2, dtype=float)


def scalars(values: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Flatten the sites that have one value per draw."""
    found = {name: array for name, array in values.items() if array.ndim == 2}
    return flatten(found) if found else ([], next(iter(values.values()))[..., :0])


def describe_failure(names: list[str], found: Diagnostics, target_ess: float) -> str:
    """Name the parameters that fall short, the worst first."""
    failing = np.flatnonzero(found.failing(target_ess))
    failing = failing[np.argsort(found.ess_bulk[failing])]
    shown = ", ".join(
        f"{names[i]} (R-hat {found.r_hat[i]:.3f}, ESS {found.ess_bulk[i]:.0f})"
        for i in failing[:12]
    )
    more = f" and {len(failing) - 12} more" if len(failing) > 12 else ""
    return (
        f"R-hat <= {MAX_R_HAT} and bulk ESS >= {target_ess:g} were not reached for {shown}{more}."
    )


def describe_divergences(stats: Mapping[str, np.ndarray]) -> str:
    """Say so if too many trajectories diverged for the draws to be trusted, or else nothing."""
    if (share := np.mean(stats.get("diverging", 0))) <= _MAX_DIVERGING:
        return ""
    return f"{share:.0%} of the trajectories diverged. Try tighter priors, or reparameterize."


def describe_modes(names: list[str], draws: np.ndarray) -> str:
    """Say so if two chains of draws (chain, draw, parameter) hardly overlap, or else nothing."""
    if draws.shape[1] < 50 or draws.shape[2] == 0:
        return ""
    lower, middle, upper = np.quantile(draws, [0.01, 0.5, 0.99], axis=1)
    gaps = (lower.max(axis=0) - upper.min(axis=0)) / (draws.std(axis=(0, 1)) + 1e-300)
    if not gaps[index := int(np.nan_to_num(gaps).argmax())] > 0:
        return ""
    low, high = upper[:, index].argmin(), lower[:, index].argmax()
    for chain in (low, high):
        if np.mean(np.diff(draws[chain], axis=0) != 0, axis=0)[index] < 0.1:
            return f" Chain {chain} is stuck, with {names[index]} near {middle[chain, index]:.3g}."
    return (
        f" Chains {low} and {high} are in different modes: {names[index]} stays near "
        f"{middle[low, index]:.3g} in one and {middle[high, index]:.3g} in the other."
    )
