"""A model joined to its training data: what a `Fit` reports, predicts and saves through."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.encoder import Encoder, Rows
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.simulation import simulate
from stgp.inference.target import Target
from stgp.models import in_sample
from stgp.models.assessment import Fitted
from stgp.models.coefficients import HELD, all_coefficients, free_terms, hold_coefficients
from stgp.models.families import DEGREES, Family
from stgp.models.keys import Keys
from stgp.models.kinds import with_normal_errors
from stgp.models.leaving_out import (
    Gaussian,
    Hidden,
)
from stgp.models.runs import Draws, Values
from stgp.models.serialization import to_json
from stgp.models.streaming import Shared, Stream
from stgp.results.export import Axes
from stgp.results.readings import Censoring, Readings

if TYPE_CHECKING:
    from stgp.models.base import Model

Tick = Callable[..., object]
"""Moves a progress bar on by some draws, or by one."""


class Problem(NamedTuple):
    """A posterior that is ready for sampling."""

    target: Target | Gibbs
    laplace: Laplace | None  # A Gibbs sampler needs none.
    dims: dict[str, tuple[str, ...]]  # Of the sites that are not scalars, besides `coefficients`.
    coords: dict[str, Any]
    constants: Any = None  # A Dataset that describes the sites. ArviZ then gets thinned ones too.


class Trained(abc.ABC):
    """A model joined to its training data, with everything that the data decide.

    Attributes
    ----------
    parameters
        The names of the estimated scalar parameters, in the order in which they are reported.
    thinned
        The sites that are too large to keep at every draw.
    first_rows
        The first row of each reading, if one can have several.
    blas_threads
        A limit on the threads of BLAS while fitting, if its matrices are too small to share out.
    chunk_rows, chunk_sites
        The most rows in a chunk of a prediction, and the most sites if they are long series.
    """

    parameters: list[str]
    thinned: tuple[str, ...] = ()
    first_rows: Any = slice(None)
    blas_threads: int | None = None
    chunk_rows = 100_000
    chunk_sites: int | None = None

    criteria = in_sample.criteria
    log_likelihood = in_sample.log_likelihood
    residuals = in_sample.residuals
    without = in_sample.without

    def __init__(self, model: Model, encoder: Encoder) -> None:
        self.model, self.encoder, self.priors = model, encoder, model._priors
        self.terms = free_terms(encoder.design.names, self.priors)

    @abc.abstractmethod
    def prepare(self, progress: Progress) -> Problem:
        """Build the posterior, and find its mode."""

    def prepare_for(self, sampler: str, progress: Progress) -> Problem:
        """Like `prepare`, for a model whose samplers need different forms of its posterior."""
        return self.prepare(progress)

    def submodel(self, progress: Progress) -> Gibbs | None:
        """Return the sampler of an independent model that prediction needs too, if there is one."""
        return None

    def doubt(self, draws: Mapping[str, np.ndarray]) -> str | None:
        """Return any reason, which R-hat cannot see, not to call the draws converged."""
        return None

    def new_rows(self, table: pd.DataFrame, *, noisy: bool) -> Any:
        """Check a table, and return what `draw` takes for it."""
        return self.encoder.new_rows(table)

    def check_rows(self, table: pd.DataFrame, *, noisy: bool) -> Rows:
        """Check a table of any size, and return all the numbers that its draws depend on."""
        return self.encoder.new_rows(table)

    def plan(self, new: Any, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Any:
        """Add to the result of `new_rows` any work that the batches of `draws` share."""
        return new

    def share(
        self, new: Rows, draws: Draws, typical: Mapping[str, float], keys: Keys
    ) -> Shared | None:
        """Draw what the chunks of these checked rows have in common, if `draw` takes that."""
        return None

    @abc.abstractmethod
    def draw_linear(
        self,
        new: Any,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        """Draw the linear predictor (draws, rows), without any offset.

        `typical` holds posterior medians.
        """

    def draw(
        self,
        new: Any,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        kind: str,
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        """Draw (draws, rows) of one of `predict`'s kinds, in the data's units."""
        linear = self.draw_linear(new, draws, typical, keys, tick)
        variances = self.noise_variances(new, draws)
        return with_normal_errors(linear, variances, kind, self.model._transform, keys.noise)

    def noise_variances(self, new: Any, draws: Mapping[str, np.ndarray]) -> Iterable[np.ndarray]:
        """Give the variance of new readings' errors in each draw: a number, or one a row."""
        return Trained.dispersion(self, draws)["nugget"]

    def check_kind(self, kind: str) -> None:  # noqa: B027
        """Refuse a kind of prediction that does not exist for this model."""

    @abc.abstractmethod
    def choices(self) -> dict[str, Any]:
        """Return what was decided from the data, so that a saved fit never decides it again."""

    @property
    def response(self) -> str:
        return self.model._formula.response

    @property
    def axes(self) -> Axes:
        return Axes(self.encoder.space.columns, self.model._time, self.encoder.space.lonlat)

    @property
    def censoring(self) -> Censoring:
        below, values = self.encoder.censored, self.encoder.table[self.response]
        seen = () if below is None else tuple(values[below].unique())
        return Censoring(self.response, self.model._observation.censored, seen)

    def limit_groups(self) -> dict[str, xr.Dataset]:
        """Return the group that tells ArviZ's users of any detection limits."""
        if self.encoder.censored is None:
            return {}
        _, below, limits = Readings.of_training(self.encoder)
        columns = {"censored": ("reading", below), "limit": ("reading", limits)}
        return {"constant_data": xr.Dataset(columns)}

    def describe(self) -> str:
        model = self.model
        scale = f" on the {model._transform} scale" if model._transform else ""
        return f"{type(model).__name__} of {model._formula.text}{scale}\n{self.encoder.describe()}"

    def kernels(self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray) -> tuple[Any, Any]:
        raise ValueError(f"A {type(self.model).__name__} has no kernel.")

    def family_of(self, rows: Rows) -> Family:
        return Family(self.model._observation.family, rows.offset, rows.trials)

    def observations(self) -> tuple[Family, np.ndarray]:
        """Return the training readings' family, and their values."""
        return self.family_of(self.encoder.training_rows()), self.encoder.y

    def dispersion(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws of the family's own parameters, whether estimated or fixed."""
        found, shape = {**self.priors, **draws}, (len(draws["coefficients"]),)
        return {k: np.broadcast_to(found[k], shape) for k in ("nugget", DEGREES) if k in found}

    def fitted(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> Fitted:
        """Draw all that the training readings depend on, given which they are independent."""
        dispersion = self.dispersion(draws)
        if np.any(dispersion.get("nugget", 1.0) == 0):
            raise ValueError("With the nugget fixed at 0, the deviance is infinite. Estimate it.")
        rows = self.new_rows(self.encoder.table, noisy=False)
        return Fitted(self.draw_linear(rows, draws, typical, Keys.split(key), tick), dispersion)

    def gaussian(self, typical: Values) -> Gaussian | None:
        """Describe readings that are jointly normal in each draw. `typical` is a central one."""
        return None

    def residual_rows(
        self,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        key: jax.Array,
        tick: Tick,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each training row's posterior mean without its error, and that of its error."""
        new, (family, y) = self.new_rows(self.encoder.table, noisy=False), self.observations()
        linear = self.draw_linear(new, draws, typical, Keys.split(key), tick)
        fitted = family.readings(None, linear, {"nugget": 1.0, DEGREES: 3.0}).mean(axis=0)
        residual = y - fitted
        if (below := self.encoder.censored) is not None:
            values = {name: value[:, None] for name, value in self.dispersion(draws).items()}
            residual[below] = family.error_below(y[below] - linear[:, below], values).mean(axis=0)
        return fitted, residual

    def select(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Return the chosen draws of the joined chains, and the parameters' medians."""
        index = np.divmod(chosen, posterior["coefficients"].shape[1])
        draws: dict[str, Any] = {  # Views of large sites take no memory, however often they repeat.
            name: [array[at] for at in zip(*index, strict=True)]
            if name in self.thinned
            else array[index]
            for name, array in posterior.items()
        }
        names = self.encoder.design.names
        draws["coefficients"] = all_coefficients(names, self.priors, draws["coefficients"])
        return draws, {name: float(np.median(posterior[name])) for name in self.parameters}

    def report(self, posterior: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        columns = [posterior["coefficients"], *(posterior[n][..., None] for n in self.parameters)]
        return self.terms + self.parameters, np.concatenate(columns, axis=-1)

    def stream(
        self,
        table: pd.DataFrame,
        posterior: Mapping[str, np.ndarray],
        chosen: np.ndarray,
        *,
        kind: str,
        key: jax.Array,
        progress: Progress,
        executor: Executor | None = None,
    ) -> Stream:
        draws, typical = self.select(posterior, chosen)
        return Stream(
            self, table, draws, typical, kind=kind, key=key, progress=progress, executor=executor
        )

    def replicate(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, key: Any, progress: Progress
    ) -> np.ndarray:
        """Draw the training readings again (draws, readings), in the data's units."""
        table = self.encoder.table
        stream = self.stream(table, posterior, chosen, kind="response", key=key, progress=progress)
        draws = stream.whole()
        return Readings.of_training(self.encoder).as_reported(draws)

    @abc.abstractmethod
    def definition(self) -> tuple[Callable[[Any], None], Any]:
        """Return the model's NumPyro program and its argument, without any search for a mode."""

    def simulate(
        self, count: int, key: jax.Array, given: Mapping[str, np.ndarray], tick: Any
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw new data at the training rows, with the sites that are not `given` from the prior.

        Returns the sites' draws, and the readings (count, readings) on the transformed scale,
        raised to any detection limits.
        """
        program, inputs = self.definition()
        if "coefficients" in given:
            inputs, given = hold_coefficients(inputs), {**given, HELD: given["coefficients"]}
        sites = simulate(program, inputs, count, key, given, tick)
        readings = Readings.of_training(self.encoder).take(self.first_rows)
        y = sites.pop("_y")
        return sites, readings.transformed(self.model._transform).as_reported(y)

    def readings_of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each training row's reading, and whether it is of the kind that is predicted."""
        return np.arange(len(self.encoder.y)), np.ones(len(self.encoder.y), bool)

    def covariance_parameters(self) -> list[str]:
        """List the scalar parameters that have no part in the mean."""
        return self.parameters

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        """Hide some rows from the model's effects, if those are all that is left of its mean."""
        return None

    def subset(self, keep: np.ndarray) -> Trained | None:
        """Join the model to some of its rows, if the same choices suit those."""
        return self.model._train(self.encoder.subset(keep), self.choices())

    def to_storage(self) -> tuple[dict[str, Any], pd.DataFrame]:
        return self._stored(self.model._arguments())

    def _stored(self, arguments: dict[str, Any]) -> tuple[dict[str, Any], pd.DataFrame]:
        settings = {
            "model": self.model._name,
            "arguments": to_json(arguments),
            "choices": to_json(self.choices()),
            "lonlat": self.encoder.space.lonlat,
            "left_out": self.encoder.left_out,
            "legacy": self.encoder.legacy,
            "terms": self.encoder.design.names,
            "term_sizes": self.encoder.design.sizes().tolist(),
        }
        return settings, self.encoder.table
