"""A model joined to its training data: what a `Fit` reports, predicts and saves through."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp._version import __version__
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.data.transforms import transform_back
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.sampling import Samples
from stgp.inference.target import Target
from stgp.models.coefficients import all_coefficients, free_terms
from stgp.models.serialization import to_json

if TYPE_CHECKING:
    from stgp.models.base import Model


class Problem(NamedTuple):
    """A posterior that is ready for sampling."""

    target: Target
    laplace: Laplace
    dims: dict[str, tuple[str, ...]]  # Of the sites that are not scalars, besides `coefficients`.
    coords: dict[str, Any]


class Trained(abc.ABC):
    """A model joined to its training data, with everything that the data decide.

    Attributes
    ----------
    parameters
        The names of the estimated scalar parameters, in the order in which they are reported.
    """

    parameters: list[str]

    def __init__(self, model: Model, encoder: Encoder) -> None:
        self.model, self.encoder, self.priors = model, encoder, model._priors
        self.terms = free_terms(encoder.design.names, self.priors)

    @abc.abstractmethod
    def prepare(self, progress: Progress) -> Problem:
        """Build the posterior, and find its mode."""

    @abc.abstractmethod
    def draw(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        *,
        noisy: bool,
        key: jax.Array,
        tick: Any,
    ) -> np.ndarray:
        """Draw (draws, rows) on the transformed scale. `typical` holds posterior medians."""

    @abc.abstractmethod
    def choices(self) -> dict[str, Any]:
        """Return what was decided from the data, so that a saved fit never decides it again."""

    @property
    def response(self) -> str:
        return self.model._formula.response

    def describe(self) -> str:
        model = self.model
        scale = f" on the {model._transform} scale" if model._transform else ""
        return f"{type(model).__name__} of {model._formula.text}{scale}\n{self.encoder.describe()}"

    def report(self, posterior: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        columns = [posterior["coefficients"], *(posterior[n][..., None] for n in self.parameters)]
        return self.terms + self.parameters, np.concatenate(columns, axis=-1)

    def predict(
        self,
        table: pd.DataFrame,
        posterior: Mapping[str, np.ndarray],
        chosen: np.ndarray,
        *,
        noisy: bool,
        key: jax.Array,
        progress: Progress,
    ) -> np.ndarray:
        new = self.encoder.new_rows(table)
        draws = {name: np.concatenate(list(array))[chosen] for name, array in posterior.items()}
        names = self.encoder.design.names
        draws["coefficients"] = all_coefficients(names, self.priors, draws["coefficients"])
        typical = {name: float(np.median(posterior[name])) for name in self.parameters}
        with progress.bar("Predicting", total=len(chosen)) as bar:
            values = self.draw(new, draws, typical, noisy=noisy, key=key, tick=bar.update)
        with np.errstate(over="ignore"):
            values = transform_back(values, self.model._transform)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            raise ValueError(
                f"The draws are not finite in {describe_rows(table.index, bad)}. Check that their "
                "covariates are in the units of the training data, and that the kernel is "
                "positive definite; a very smooth one can be singular at points this close."
            )
        return values

    def to_storage(self) -> tuple[dict[str, Any], pd.DataFrame]:
        settings = {
            "model": self.model._name,
            "arguments": to_json(self.model._arguments()),
            "choices": to_json(self.choices()),
            "lonlat": self.encoder.space.lonlat,
            "left_out": self.encoder.left_out,
            "terms": self.encoder.design.names,
            "term_sizes": self.encoder.design.sizes().tolist(),
        }
        return settings, self.encoder.table

    def to_tree(self, samples: Samples, problem: Problem) -> xr.DataTree:
        """Label the draws for ArviZ."""
        dims = {"coefficients": ("term",), **problem.dims}
        chains, draws = samples.stats["lp"].shape
        axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
        names = ["coefficients", *self.parameters, *problem.dims]
        posterior = xr.Dataset(
            {name: ((*axes, *dims.get(name, ())), samples.draws[name]) for name in names},
            coords={**axes, "term": np.array(self.terms, str), **problem.coords},
            attrs={
                "inference_library": "stgp",
                "inference_library_version": __version__,
                "sampler": samples.sampler,
                "converged": int(samples.converged),
            },
        )
        stats = xr.Dataset({name: (tuple(axes), a) for name, a in samples.stats.items()}, axes)
        observed = xr.Dataset({"y": ("reading", self.encoder.table[self.response].to_numpy())})
        groups = {"posterior": posterior, "sample_stats": stats, "observed_data": observed}
        return xr.DataTree.from_dict(groups)
