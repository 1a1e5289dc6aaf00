"""A model joined to its training data: what a `Fit` reports, predicts and saves through."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.data.transforms import transform_back
from stgp.inference.gibbs import Gibbs
from stgp.inference.mode import Laplace
from stgp.inference.progress import Progress
from stgp.inference.target import Target
from stgp.models import assessment
from stgp.models.assessment import Fitted
from stgp.models.coefficients import all_coefficients, free_terms
from stgp.models.families import DEGREES, Family
from stgp.models.serialization import to_json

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
    """

    parameters: list[str]
    thinned: tuple[str, ...] = ()
    first_rows: Any = slice(None)
    blas_threads: int | None = None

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
        new = self.new_rows(table, noisy=noisy)
        draws, typical = self._select(posterior, chosen)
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
