"""A model joined to its training data: what a `Fit` reports, predicts and saves through."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from stgp.data.encoder import Encoder, Rows
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.simulation import simulate
from stgp.inference.target import Target
from stgp.models import assessment
from stgp.models.assessment import Fitted
from stgp.models.coefficients import all_coefficients, free_terms
from stgp.models.families import DEGREES, Family
from stgp.models.serialization import to_json
from stgp.models.streaming import Stream
from stgp.results.export import Axes

if TYPE_CHECKING:
    from stgp.models.base import Model

# What a reading's log likelihood is conditioned on, besides the parameters.
LEAVE_ONE_OUT, GIVEN_FIELD = "all other readings", "the field"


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
        """Check a table of any size."""
        return self.encoder.new_rows(table)

    def plan(self, new: Any, draws: Mapping[str, Any], typical: Mapping[str, float]) -> Any:
        """Add to the result of `new_rows` any work that the batches of `draws` share."""
        return new

    def draw_lasting(self, coords: np.ndarray, draws: Mapping[str, Any], key: jax.Array) -> Any:
        """Draw time-constant terms (draws, sites) for chunks to share, if `draw` takes them."""
        return None

    @abc.abstractmethod
    def draw(
        self,
        new: Any,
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

    @property
    def axes(self) -> Axes:
        return Axes(self.encoder.space.columns, self.model._time, self.encoder.space.lonlat)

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

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        key: jax.Array,
        tick: Any,
    ) -> np.ndarray:
        """Draw the linear predictor (draws, rows), without any offset."""
        return self.draw(new, draws, typical, noisy=False, key=key, tick=tick)

    def fitted(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> Fitted:
        """Draw all that the training readings depend on, given which they are independent."""
        dispersion = self.dispersion(draws)
        if np.any(dispersion.get("nugget", 1.0) == 0):
            raise ValueError("With the nugget fixed at 0, the deviance is infinite. Estimate it.")
        rows = self.new_rows(self.encoder.table, noisy=False)
        return Fitted(self.draw_linear(rows, draws, typical, key, tick), dispersion)

    def conditionals(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> tuple[Fitted, str]:
        """Describe each reading given all the others, or else given the field, and say which."""
        return self.fitted(draws, typical, key, tick), GIVEN_FIELD

    def criteria(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, key: Any, progress: Progress
    ) -> pd.Series:
        with progress.bar("Drawing the field", total=len(chosen)) as bar:
            fitted = self.fitted(*self._select(posterior, chosen), key, bar.update)
        family, y = self.observations()
        return assessment.criteria(family, fitted, y, self.encoder.censored)

    def fitted_rows(self, draws: Any, typical: Any, key: Any, tick: Any) -> np.ndarray:
        """Return each training row's posterior mean, without its error."""
        new = self.new_rows(self.encoder.table, noisy=False)
        linear, family = self.draw_linear(new, draws, typical, key, tick), self.observations()[0]
        return family.readings(None, linear, {"nugget": 1.0, DEGREES: 3.0}).mean(axis=0)

    def residuals(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, key: Any, progress: Progress
    ) -> pd.DataFrame:
        table = self.encoder.table
        if clashes := sorted({"fitted", "residual"} & set(table)):
            raise ValueError(f"The model uses a column named {clashes[0]!r}. Rename it, and refit.")
        with progress.bar("Drawing the field", total=len(chosen)) as bar:
            fitted = self.fitted_rows(*self._select(posterior, chosen), key, bar.update)
        return table.assign(fitted=fitted, residual=self.encoder.y - fitted)

    def log_likelihood(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, progress: Progress
    ) -> tuple[np.ndarray, str]:
        with progress.bar("Log likelihood", total=len(chosen)) as bar:
            draws, typical = self._select(posterior, chosen)
            fitted, given = self.conditionals(draws, typical, jax.random.key(0), bar.update)
        family, y = self.observations()
        return assessment.log_likelihood(family, fitted, y, self.encoder.censored), given

    def _select(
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
        noisy: bool,
        key: jax.Array,
        progress: Progress,
        executor: Executor | None = None,
    ) -> Stream:
        options: Any = {"noisy": noisy, "key": key, "progress": progress, "executor": executor}
        return Stream(self, table, *self._select(posterior, chosen), **options)

    def replicate(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray, key: Any, progress: Progress
    ) -> np.ndarray:
        """Draw the training readings again (draws, readings), in the data's units."""
        options: Any = {"noisy": True, "key": key, "progress": progress}
        return self.stream(self.encoder.table, posterior, chosen, **options).whole()

    @abc.abstractmethod
    def definition(self) -> tuple[Callable[[Any], None], Any]:
        """Return the model's NumPyro program and its argument, without any search for a mode."""

    def simulate(
        self, count: int, key: jax.Array, given: Mapping[str, np.ndarray], tick: Any
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw new data at the training rows, with the sites that are not `given` from the prior.

        Returns the sites' draws, and the readings (count, readings) on the transformed scale.
        """
        sites = simulate(*self.definition(), count, key, given, tick)
        return sites, sites.pop("_y")

    def readings_of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each training row's reading, and whether it is of the kind that is predicted."""
        return np.arange(len(self.encoder.y)), np.ones(len(self.encoder.y), bool)

    def covariance_parameters(self) -> list[str]:
        """List the scalar parameters that have no part in the mean."""
        return self.parameters

    def without(
        self, dropped: np.ndarray, posterior: Mapping[str, np.ndarray], key: jax.Array
    ) -> tuple[Trained, dict[str, np.ndarray]] | None:
        """Forget some rows but keep the covariance parameters, if that needs no new fit."""
        return None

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
