"""The records that the engine passes around. All are pytrees, so compiled code can take them."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int
from numpyro.distributions import Distribution

from stgp.data.formula.special import Special
from stgp.data.transforms import Transform

Array: TypeAlias = jax.Array | np.ndarray
Number: TypeAlias = Float[Array, ""] | float
Column: TypeAlias = Float[Array, " rows"]
PerRow: TypeAlias = Column | float
"""One number for all the rows, or one for each."""

Index: TypeAlias = Int[Array, " rows"]
Matrix: TypeAlias = Float[Array, "rows columns"]

SITE, TIME, POINT = "_site", "_time", "_point"
"""The kinds of place at which a stored field has its values."""

SERIES = "_series"
"""The codes of a long table's pairs of a station and a pollutant."""

COEFFICIENTS, INTERCEPTS = "coefficients", "station_level"
"""The names under which a fit holds the coefficients and the station intercepts."""

ERROR, READING = "_error", "_reading"
"""The columns of known errors and of readings, in the data's units. Both are 0 in new rows."""


class Scales(NamedTuple):
    """Typical sizes in the training data, from which default priors are made."""

    mean: Number  # Of the transformed readings.
    sd: Number
    variance: Number  # What the formula leaves of them.
    extent: Number  # The diagonal of a square as spread out as the places.
    step: Number  # The usual lag between a station's readings.
    memory: Number  # A lag between that step and the whole period, nearer to the step.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Focus:
    """Keeps one process apart from the others, or with `alone`, keeps only that, unweighted."""

    name: str
    alone: bool


class Table(NamedTuple):
    """The rows for which a program is run."""

    design: Matrix
    coords: Matrix
    times: Column
    covariates: Matrix
    columns: Mapping[str, Column]
    derived: dict[str, Array]
    codes: dict[str, Index]  # Each row's group (or -1), and its place of each kind that is in use.
    reading: Index | None = None  # If some readings have several rows.
    point: Column | None = None  # Of linearisation, if it is not 0.
    focus: Focus | None = None


class Formulas(NamedTuple):
    """What a model's own arguments add to any program."""

    mean_terms: tuple[Special, ...] = ()
    noise_terms: tuple[Special, ...] = ()
    noise_columns: tuple[str, ...] = ()
    transform: Transform = None
    tapers: tuple[tuple[str, float], ...] = ()  # The reach of varying slopes, by their `over`.
    examines_networks: bool = False  # Whether the default process may be more than its kernel.


class Choice(NamedTuple):
    """The solver, and which processes it leaves to finite effects."""

    solver: str
    intercepts: bool  # Whether the time-constant processes become station intercepts.
    plain: frozenset[str]  # The processes without weights. Their intercepts are added up.
    series: frozenset[str]  # Those that are constant in space, and become effects at the times.


_UNCHOSEN = Choice("independent", False, frozenset(), frozenset())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """A user's function, with the constants that it needs.

    Two are equal, and share compiled code, if their `key` is: that describes what they compute.
    """

    function: Callable[..., object] = dataclasses.field(compare=False)
    fixed: Mapping[str, float] = dataclasses.field(compare=False)
    learned: Mapping[str, object] = dataclasses.field(compare=False)
    covariates: tuple[str, ...]
    choice: Choice = _UNCHOSEN
    groups: tuple[tuple[str, int], ...] = ()  # The number of labels in each.
    recalled: frozenset[str] = frozenset()  # Its own sites that take a draw's values.
    key: Hashable = None
    formulas: Formulas = dataclasses.field(default=Formulas(), compare=False)
    group_sizes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)
    nested: frozenset[str] = frozenset()  # The groups and smooths that are constant at a station.
    series: int = 0  # If those are constant only in each of the `SERIES`, the number of these.

    @property
    def fixed_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in self.fixed.items()}


class Setting(NamedTuple):
    """All that a program needs besides its rows."""

    program: Program
    priors: dict[str, Distribution | Number]  # A number here is fixed, but not compiled in.
    scales: Scales
