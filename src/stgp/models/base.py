"""What every model shares: from a table, through inference, to a `Fit`."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp._version import __version__
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.data.formula import Formula
from stgp.data.transforms import TRANSFORMS, transform_back
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.sampling import Options, Samples, run
from stgp.inference.target import Target
from stgp.models.coefficients import all_coefficients, free_terms
from stgp.models.priors import check_priors
from stgp.models.serialization import refuse_unsaved, to_json
from stgp.results import Fit


class Problem(NamedTuple):
    """A posterior that is ready for sampling."""

    target: Target
    laplace: Laplace
    dims: dict[str, tuple[str, ...]]  # Of the sites that are not scalars, besides `coefficients`.
    coords: dict[str, Any]


class Model(abc.ABC):
    """A model's settings. It holds no data, so one model can be fitted to many tables."""

    _name: str  # Under which it is saved, and its subclasses too.

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None,
        lonlat: bool | None,
        transform: str | None,
        priors: Mapping[str, Any] | None,
    ) -> None:
        self._formula = Formula(formula)
        names = [coords] if isinstance(coords, str) else list(coords)
        if len(names) != 2 or not all(isinstance(n, str) for n in names) or names[0] == names[1]:
            raise ValueError(f"coords must name two columns, like ('lon', 'lat'), not {coords!r}.")
        if time is not None and (not isinstance(time, str) or time in names):
            raise ValueError(f"time must name a column that is not in coords, not {time!r}.")
        if self._formula.response in (*names, time):
            raise ValueError(
                f"The response {self._formula.response!r} cannot be in coords or time."
            )
        if lonlat not in (None, True, False):
            raise ValueError(f"lonlat must be True, False or None, not {lonlat!r}.")
        if transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {TRANSFORMS}, not {transform!r}.")
        self._coords = (names[0], names[1])
        self._time, self._transform = time, transform
        self._lonlat = None if lonlat is None else bool(lonlat)
        self._priors = check_priors(priors)

    def fit(
        self,
        data: pd.DataFrame,
        *,
        chains: int = 4,
        draws: int | None = None,
        target_ess: float = 400,
        sampler: str = "auto",
        seed: int = 0,
        progress: bool = True,
    ) -> Fit:
        """Sample the posterior, given a table with one row per reading.

        Parameters
        ----------
        data
            Rows without a response are left out of the likelihood. The table is not changed.
        draws
            Draws per chain. With None, sampling goes on until every reported parameter has
            R-hat <= 1.01 and bulk ESS >= `target_ess`, up to ``50 * max(target_ess, 400)`` draws
            over all chains. A fit that ends short gives a `stgp.ConvergenceWarning`.
        sampler
            ``"nuts"``, ``"metropolis"`` (independence Metropolis with a fitted proposal), or
            ``"auto"`` to choose by a pilot run. Both are exact.
        seed
            The same seed gives the same draws, on the same machine and library versions.
        progress
            Whether to print the units and the sampler that were chosen, and show progress bars.
        """
        options, reporter = Options(chains, draws, target_ess, sampler, seed), Progress(progress)
        refuse_unsaved(self._priors)
        trained = self._train(self._encode(data, self._lonlat))
        reporter.say(trained.describe())
        problem = trained.prepare(reporter)
        samples = run(problem.target, problem.laplace, options, reporter, trained.report)
        return Fit(trained.to_tree(samples, problem), trained)

    def __repr__(self) -> str:
        arguments = self._arguments()
        shown = [repr(arguments.pop("formula"))]
        shown += [f"{key}={value!r}" for key, value in arguments.items() if value not in (None, {})]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that build an equal model."""
        return {
            "formula": self._formula.text,
            "coords": self._coords,
            "time": self._time,
            "lonlat": self._lonlat,
            "transform": self._transform,
            "priors": self._priors,
        }

    def _encode(self, table: pd.DataFrame, lonlat: bool | None) -> Encoder:
        return Encoder(
            table,
            self._formula,
            coords=self._coords,
            time=self._time,
            lonlat=lonlat,
            transform=self._transform,
        )

    @abc.abstractmethod
    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        """Join the model to its data. `choices` are those that a saved fit made."""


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
