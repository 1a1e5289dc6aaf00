"""All that a `Fit` needs to know of a model."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.encoder import Encoder
from stgp.inference.progress import Progress
from stgp.results.axes import Axes
from stgp.results.batches import Source
from stgp.results.check import Check
from stgp.results.readings import Censoring

Draws = Mapping[str, np.ndarray]


class Extension(NamedTuple):
    """The arguments of `Fit.extend`."""

    draws: int | None
    target_ess: float | None
    progress: bool
    checkpoint: str | os.PathLike[str] | None


class Trained(Protocol):
    """A model together with its training data."""

    @property
    def model(self) -> object: ...

    @property
    def encoder(self) -> Encoder: ...

    @property
    def response(self) -> str: ...

    @property
    def axes(self) -> Axes: ...

    @property
    def censoring(self) -> Censoring: ...

    def limit_groups(self) -> dict[str, xr.Dataset]: ...

    def describe(self) -> str: ...

    def report(self, posterior: Draws) -> tuple[list[str], np.ndarray]:
        """Return the reported parameters' names and draws (chain, draw, parameter)."""

    def stream(
        self,
        table: pd.DataFrame,
        posterior: Draws,
        chosen: np.ndarray,
        *,
        kind: str,
        key: jax.Array,
        progress: Progress,
        executor: Executor | None = None,
    ) -> Source:
        """Check a table. Its draws, in the data's units, come from the `chosen` of all chains."""

    def replicate(
        self, posterior: Draws, chosen: np.ndarray, key: jax.Array, progress: Progress
    ) -> np.ndarray: ...

    def criteria(
        self, posterior: Draws, chosen: np.ndarray, key: jax.Array, progress: Progress
    ) -> pd.Series: ...

    def residuals(
        self,
        posterior: Draws,
        chosen: np.ndarray,
        key: jax.Array,
        progress: Progress,
        held_out: bool = False,
    ) -> pd.DataFrame: ...

    def log_likelihood(
        self, posterior: Draws, chosen: np.ndarray, progress: Progress
    ) -> tuple[np.ndarray, str]:
        """Return the values (draws, readings), and what they are conditioned on."""

    def effect(
        self,
        text: str,
        new: pd.DataFrame | None,
        posterior: Draws,
        chosen: np.ndarray,
        key: jax.Array,
        progress: Progress,
    ) -> tuple[np.ndarray, pd.DataFrame, str]:
        """Return one term's draws (draws, rows), their table, and its name."""

    def description(self, posterior: Draws, chosen: np.ndarray, level: float) -> pd.DataFrame: ...

    def check(self, tree: xr.DataTree, key: jax.Array, progress: Progress) -> Check: ...

    def extend(self, tree: xr.DataTree, more: Extension) -> tuple[xr.DataTree, "Trained"]:
        """Let the chains in a fit's groups go on, and return the parts of the longer fit."""

    def to_storage(self) -> tuple[dict[str, object], pd.DataFrame]:
        """Return the settings, fit for JSON, and the training table."""
