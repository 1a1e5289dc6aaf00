"""Whether a kernel falls with distance and with lag, as eligible neighbour sets need it to."""

import equinox as eqx
import numpy as np

from stgp.kernels.anisotropic import refuse_directional
from stgp.kernels.base import RANGES, Kernel, leaves
from stgp.kernels.gneiting import Gneiting
from stgp.kernels.matern import Exponential, Matern, TemporalExponential, TemporalMatern
from stgp.kernels.mixture import covariates_of
from stgp.kernels.station import StationEffect

_FALLING = (Exponential, Matern, TemporalExponential, TemporalMatern, StationEffect)
_SEPARATIONS = np.append(0.0, np.logspace(-6, 8, 141))
_TRIALS = 32

_evaluate = eqx.filter_jit(lambda kernel: kernel(_SEPARATIONS[:, None], _SEPARATIONS))


def rises_with_lag(kernel: Kernel) -> bool:
    """Return whether the kernel has a Gneiting term, and refuse any other term that rises.

    A class of the user's own is tried on a grid, at random values of its free parameters.
    """
    refuse_directional(kernel, "Adaptive neighbours")
    if names := covariates_of(kernel):
        raise ValueError(
            f"Adaptive neighbours need a stationary kernel, but this one depends on {list(names)}. "
            "Use neighbor_sets='auto' or 'simple'."
        )
    for term in leaves(kernel):
        if type(term) not in (*_FALLING, Gneiting) and not _falls(term):
            raise ValueError(
                f"Adaptive neighbours need a kernel that is not negative and falls with distance "
                f"and with lag, but {term!r} does not. Use neighbor_sets='auto' or 'simple'."
            )
    return any(type(term) is Gneiting for term in leaves(kernel))


def _falls(term: Kernel) -> bool:
    rng = np.random.default_rng(0)

    def guess(name: str) -> np.ndarray:
        high = RANGES.get(name.removeprefix(f"{term.name}_"), (0.0, np.inf))[1]
        return np.array(rng.uniform(0, high) if high < np.inf else rng.lognormal())

    free = [name for name, value in term.parameters().items() if value is None]
    for _ in range(_TRIALS if free else 1):
        values = np.asarray(_evaluate(term.with_parameters({name: guess(name) for name in free})))
        slack = 1e-9 * abs(values[0, 0])
        if (values < -slack).any() or any((np.diff(values, axis=a) > slack).any() for a in (0, 1)):
            return False
    return True
