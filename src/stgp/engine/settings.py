"""What a model tells the engine, and what the engine gives the samplers."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from stgp.engine.choice import SOLVERS
from stgp.engine.priors import Prior
from stgp.engine.runs import Draws
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import Laplace
from stgp.inference.target import Target

Choices = dict[str, object]
"""What was decided from the data. It is saved, so that a fit never decides it again."""

OF_A_RELEASE = "corrected", "integrated", "examined"
"""Methods that new runs may use. A run that was begun without one goes on without it."""

OF_A_RUN = "solver", *OF_A_RELEASE
"""The choices that a resumed run takes from its checkpoint. It makes all others again."""


class Settings(NamedTuple):
    """A program, and how it is to be fitted."""

    function: Callable[..., object]
    priors: Mapping[str, Prior]
    columns: tuple[str, ...] = ()
    solvers: tuple[str, ...] = SOLVERS  # In order of preference. A single one is forced.
    neighbors: int = 25
    neighbor_sets: str = "auto"
    reading: str | None = None
    scale: tuple[float, float] | None = None
    sphere: bool = False  # Whether degrees go on the sphere, if the kernels are valid there.
    daily: bool = False  # Whether times are cut to whole days.
    mixture: bool | None = None  # Whether it is fitted as one. None leaves that to its weights.
    hamiltonian: bool = False  # Whether its many parameters are nearly normal, which suits HMC.
    alternates: bool = False  # Whether, like a mixture, it may draw its effects in turn.
    taper: float | None = None  # The reach of any varying slopes that a banded solver has to take.
    other_priors: tuple[str, ...] = ()  # Names that the model knows, and its program does not.


class Labels(NamedTuple):
    """The dimensions of the sites that are not scalars, besides `coefficients`."""

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, np.ndarray]
    constants: xr.Dataset | None = (
        None  # Describes the sites. With it, ArviZ gets thinned sites too.
    )


class Problem(NamedTuple):
    """A posterior that is ready for sampling."""

    target: Target | Gibbs
    laplace: Laplace | None  # A Gibbs sampler needs none.
    labels: Labels
    hamiltonian: bool = False  # Whether "auto" takes Hamiltonian Monte Carlo, and not NUTS.
    submodel: Gibbs | None = None  # An independent posterior that prediction needs too.
    doubt: Callable[[Draws], str | None] | None = None  # Finds a fault that R-hat cannot see.
