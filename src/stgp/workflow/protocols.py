"""What the workflow needs of a model that is joined to its readings: its form.

`stgp.engine.form.ProgramForm` is all of this for any program. Only a model with a sampler and a
predictive rule of its own writes a form itself.
"""

from typing import Protocol

import jax
import numpy as np
import pandas as pd

from stgp.data.encoder import Encoder, Rows
from stgp.engine.families import Family, Fitted
from stgp.engine.form import ProgramForm
from stgp.engine.leaving_out import LeavingOut
from stgp.engine.parts import Part
from stgp.engine.prediction import Predictor
from stgp.engine.readings import Inputs
from stgp.engine.rows import Grouping
from stgp.engine.runs import Draws, Tick, Values
from stgp.engine.settings import Choices, Problem
from stgp.inference.progress import Progress


class Posterior(Protocol):
    """What fitting needs."""

    encoder: Encoder
    choices: Choices
    thinned: tuple[str, ...]  # The sample sites that are too large to keep at every draw.

    @property
    def parameters(self) -> list[str]:
        """The estimated scalars, in the order in which they are reported."""

    @property
    def blas_threads(self) -> int | None:
        """A limit on the threads of BLAS, if its matrices are too small to share out."""

    def describe(self) -> str:
        """Say how it is fitted, in a line or two."""

    def problem(self, sampler: str, progress: Progress) -> Problem:
        """Check the readings, build the posterior, and find its mode if that is needed."""

    def summaries(self, posterior: Draws) -> tuple[list[str], np.ndarray]:
        """Return what else has to converge: names, and draws (chain, draw, name)."""

    def simulate(
        self, count: int, key: jax.Array, given: Draws, tick: Tick
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw the sites that are not `given` from the prior, and transformed readings."""


class Predictive(Protocol):
    """What prediction needs."""

    @property
    def chunk_rows(self) -> int:
        """The most rows in a chunk."""

    @property
    def chunk_places(self) -> int | None:
        """The most places in a chunk, if their rows are long series."""

    def check_rows(self, table: pd.DataFrame, kind: str) -> Rows:
        """Check a table of any size, and return all the numbers that its draws depend on."""

    def predictor(self, table: pd.DataFrame, draws: Draws, typical: Values, kind: str) -> Predictor:
        """Prepare for any part of the `draws`, whose medians are `typical`."""


class InSample(Protocol):
    """What criteria, residuals and cross-validation need."""

    grouping: Grouping

    @property
    def family(self) -> Family | None:
        """That of the training readings, or None if only the program knows it."""

    @property
    def leaving_out(self) -> LeavingOut | None:
        """It exists if the readings are jointly normal in each draw."""

    def fitted(self, draws: Draws, typical: Values, key: jax.Array, tick: Tick) -> Fitted:
        """Draw all that the training readings depend on, given which they are independent."""

    def covariance_parameters(self) -> list[str]:
        """List the scalar parameters that have no part in the mean."""


class Explained(Protocol):
    """What effects, descriptions and checks need."""

    @property
    def mean_form(self) -> ProgramForm:
        """A program that has the formula's terms."""

    def parts(self, draws: Draws) -> list[Part]:
        """Split the readings' variance into its parts."""

    def prior_draws(self) -> Draws:
        """Draw the `parameters` from their priors many times, except any that are effects."""

    def as_normal(self, values: Values) -> tuple[Inputs | None, bool]:
        """Return the readings as jointly normal ones, if it can, and whether that is exact."""


class Form(Posterior, Predictive, InSample, Explained, Protocol):
    """A model joined to its readings, with all that the workflow needs of it."""
