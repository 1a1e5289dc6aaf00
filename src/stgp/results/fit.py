"""A posterior, with the means to summarise it, predict from it and save it."""

import os
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp.inference.diagnostics import diagnose, import_arviz
from stgp.inference.progress import Progress
from stgp.inference.sampling import check_whole
from stgp.results import scores, storage
from stgp.results.prediction import Prediction

_ARVIZ_GROUPS = ("posterior", "sample_stats", "observed_data")


class Trained(Protocol):
    """A model together with its training data: all that a `Fit` needs to know of either."""

    model: Any

    @property
    def response(self) -> str: ...

    def describe(self) -> str: ...

    def report(self, posterior: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
        """Return the reported parameters' names and draws (chain, draw, parameter)."""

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
        """Draw (draws, rows) in the data's units, from the `chosen` draws of the joined chains."""

    def to_storage(self) -> tuple[dict[str, Any], pd.DataFrame]:
        """Return the settings, fit for JSON, and the training table."""


class Fit:
    """A fitted model. A model's ``fit`` and `stgp.load` make one."""

    def __init__(self, tree: xr.DataTree, trained: Trained) -> None:
        self._tree, self._trained = tree, trained

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._trained.model

    @property
    def converged(self) -> bool:
        """Whether every reported parameter has R-hat <= 1.01 and bulk ESS >= ``target_ess``."""
        return bool(self._tree["posterior"].attrs["converged"])

    @property
    def sampler(self) -> str:
        """The sampler that made the draws."""
        return str(self._tree["posterior"].attrs["sampler"])

    @property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: InferenceData before 1.0, a DataTree since."""
        groups = {name: self._tree[name].to_dataset().copy(deep=True) for name in _ARVIZ_GROUPS}
        tree, arviz = xr.DataTree.from_dict(groups), import_arviz()
        return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per estimated parameter, with an equal-tailed interval at `level`."""
        names, draws = self._trained.report(self._posterior())
        pooled = np.concatenate(list(draws))
        lower, upper = scores.interval(pooled, level)
        columns = {"mean": pooled.mean(axis=0), "sd": scores.spread(pooled)}
        columns |= {"lower": lower, "upper": upper, **diagnose(draws)._asdict()}
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def predict(
        self,
        new: pd.DataFrame,
        *,
        draws: int = 500,
        kind: str = "response",
        seed: int = 0,
        progress: bool = True,
    ) -> Prediction:
        """Draw jointly from the posterior predictive distribution at the rows of `new`.

        Parameters
        ----------
        new
            A table with the coordinates, times and covariates. It needs no response.
        draws
            How many draws. They are spread evenly over the posterior's, which repeat if needed.
        kind
            ``"response"`` for a new reading, or ``"latent"`` to leave out measurement error.
        """
        check_whole("draws", draws, 1)
        check_whole("seed", seed, 0)
        if kind not in ("response", "latent"):
            raise ValueError(f"kind must be 'response' or 'latent', not {kind!r}.")
        sizes = self._tree["posterior"].sizes
        chosen = (2 * np.arange(draws) + 1) * sizes["chain"] * sizes["draw"] // (2 * draws)
        values = self._trained.predict(
            new,
            self._posterior(),
            chosen,
            noisy=kind == "response",
            key=jax.random.key(seed),
            progress=Progress(progress),
        )
        return Prediction(values, pd.DataFrame(new).copy(), self._trained.response)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its training data, to one NetCDF file. `stgp.load` reads it."""
        storage.write(path, self._tree, *self._trained.to_storage())

    def __repr__(self) -> str:
        sizes = self._tree["posterior"].sizes
        verdict = "converged" if self.converged else "NOT converged"
        return (
            f"{self._trained.describe()}\n"
            f"{sizes['chain']} chains of {sizes['draw']:,} draws by {self.sampler}: {verdict}"
        )

    def _posterior(self) -> dict[str, np.ndarray]:
        return {str(k): v.to_numpy() for k, v in self._tree["posterior"].data_vars.items()}
