"""``stgp doctor``: say what stgp runs on, and check its Vecchia solver there against NumPy."""

import platform
import time
from collections.abc import Callable
from importlib import metadata

import jax
import numpy as np
from scipy.spatial.distance import cdist

from stgp._cache import cache_folder
from stgp._runtime import usable_cores
from stgp._version import __version__
from stgp.distributions import Vecchia
from stgp.kernels import Exponential
from stgp.solvers import VecchiaPlan, vecchia_plan
from stgp.solvers.native.library import core

_LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "arviz", "numpy", "scipy", "pandas")
_POINTS, _ROUNDS = 2000, 9
_PARAMETERS = np.array([1.0, 10.0, 0.1])  # The variance, the decay and the nugget.
_TOLERANCE = 1e-8


def run_doctor() -> bool:
    """Print the report, and return whether the check passed."""
    native, devices = core(), jax.devices()
    print(f"stgp {__version__} on Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in _LIBRARIES))
    print(f"Devices: {len(devices)} x {devices[0].device_kind}, with {usable_cores()} CPU cores")
    state = "in use, with the instructions" if native.library else "not in use, since"
    print(f"Native core: {state} {native.note}")
    print(f"Cache of compiled code: {cache_folder() or 'none'}")

    rng = np.random.default_rng(0)
    coords, y = rng.random((_POINTS, 2)), rng.normal(size=_POINTS)
    plan, is_right = vecchia_plan(coords), True
    print(f"\nThe Vecchia likelihood of {_POINTS:,} points, against NumPy")
    programs = {"Density": _density, "Gradient": jax.grad(_density)}
    references = _reference(coords, plan.neighbors, y)
    for (name, program), expected in zip(programs.items(), references, strict=True):
        found, first, later = _timed(jax.jit(program), plan, y)
        error = np.max(np.abs(found / expected - 1))
        is_right &= bool(error < _TOLERANCE)
        verdict = "right" if error < _TOLERANCE else "WRONG"
        times = f"{1000 * later:.1f} ms, after {first:.1f} s for the first call"
        print(f"{name}: {verdict}, with a relative error of {error:.0e}. It takes {times}.")
    if not is_right:
        print("Do not trust a fit here. Try STGP_NATIVE=off or JAX_PLATFORMS=cpu, and report this.")
    return is_right


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "is missing"


def _density(parameters: jax.Array, plan: VecchiaPlan, y: jax.Array) -> jax.Array:
    kernel = Exponential(parameters[0], parameters[1])
    return Vecchia(kernel, plan, nugget=parameters[2]).log_prob(y)


def _timed(
    program: Callable[..., jax.Array], plan: VecchiaPlan, y: np.ndarray
) -> tuple[np.ndarray, float, float]:
    times = []
    for _ in range(1 + _ROUNDS):
        started = time.perf_counter()
        found = np.asarray(program(_PARAMETERS, plan, y))
        times.append(time.perf_counter() - started)
    return found, times[0], float(np.median(times[1:]))


def _reference(
    coords: np.ndarray, neighbors: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the density and its gradient: each set's with its point, less the set's alone."""
    (variance, decay, nugget), total = _PARAMETERS, np.zeros(4)
    for row, own in enumerate(neighbors):
        given = own[own >= 0]
        for members, sign in ((np.concatenate([given, [row]]), 1), (given, -1)):
            distance, identity = cdist(coords[members], coords[members]), np.eye(len(members))
            correlation = np.exp(-decay * distance)
            precision = np.linalg.inv(variance * correlation + nugget * identity)
            solved = precision @ y[members]
            value = np.linalg.slogdet(precision / (2 * np.pi))[1] - solved @ y[members]
            slopes = np.array([correlation, -variance * distance * correlation, identity])
            gradient = np.sum(slopes * (np.outer(solved, solved) - precision), axis=(1, 2))
            total += sign * np.append(value, gradient) / 2
    return total[0], total[1:]
