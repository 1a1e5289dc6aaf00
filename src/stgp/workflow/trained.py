"""What a `Fit` reports, predicts and saves through."""

from concurrent.futures import Executor

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.transforms import POWER, at_power, transform_back
from stgp.engine.covariances import kernels_at
from stgp.engine.form import ProgramForm
from stgp.engine.runs import Draws
from stgp.inference.progress import Progress
from stgp.kernels import Kernel
from stgp.results import Fit
from stgp.results.fit import parts_of
from stgp.results.protocol import Extension
from stgp.results.readings import Readings
from stgp.workflow import describing, effects, in_sample
from stgp.workflow.checking import verdict
from stgp.workflow.joined import Joined
from stgp.workflow.streaming import Stream


class Trained(Joined):
    """The one implementation of `stgp.results.protocol.Trained`, which serves every model."""

    criteria = in_sample.criteria
    log_likelihood = in_sample.log_likelihood
    residuals = in_sample.residuals
    effect = effects.effect
    description = describing.description
    check = verdict.check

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
    ) -> Stream:
        draws, typical = self.select(posterior, chosen)
        return Stream(
            self.form,
            table,
            draws,
            typical,
            kind=kind,
            key=key,
            progress=progress,
            executor=executor,
        )

    def replicate(
        self, posterior: Draws, chosen: np.ndarray, key: jax.Array, progress: Progress
    ) -> np.ndarray:
        """Draw the training readings again (draws, readings), in the data's units."""
        form, table = self.form, self.encoder.table
        if form.grouping.scored.all() or form.family is None:
            stream = self.stream(
                table, posterior, chosen, kind="response", key=key, progress=progress
            )
            return Readings.of_training(self.encoder).as_reported(stream.whole())
        field_key, noise_key = jax.random.split(key)
        with progress.bar("Predicting", total=len(chosen)) as bar:
            draws, typical = self.select(posterior, chosen)
            fitted = form.fitted(draws, typical, field_key, bar.update)
        transform = at_power(self.encoder.transform, draws.get(POWER))
        return transform_back(np.array(form.family.readings(noise_key, *fitted)), transform)

    def extend(self, tree: xr.DataTree, more: Extension) -> tuple[xr.DataTree, "Trained"]:
        fit = self.model._extend(self.form, tree, more)
        return tree_of(fit), trained_of(fit)

    def without(
        self, dropped: np.ndarray, posterior: Draws, key: jax.Array
    ) -> tuple["Trained", dict[str, np.ndarray]] | None:
        """Forget some rows but keep the covariance parameters, if that needs no new fit."""
        if (leaving_out := self.form.leaving_out) is None:
            return None
        self.recheck()
        found = leaving_out.without(dropped, posterior, key, self.model._form)
        return None if found is None else (Trained(self.model, found[0]), found[1])

    def kernels(self, posterior: Draws, chosen: np.ndarray) -> tuple[list[Kernel], tuple[str, str]]:
        form, clock = self.form, self.encoder.clock
        if not isinstance(form, ProgramForm) or not form.structure.dimension:
            raise ValueError(f"A {type(self.model).__name__} has no kernel.")
        self.recheck()
        kernels = kernels_at(form, posterior, chosen)
        if clock is None or not kernels:
            raise ValueError("This fit's kernel does not change with time. Plot a space-time fit.")
        return kernels, (f" ({self.encoder.space.unit})", f" ({clock.unit})")


def trained_of(fit: Fit) -> Trained:
    """Return a fit's model and training data, with more methods than the fit's protocol has."""
    trained = parts_of(fit)[1]
    assert isinstance(trained, Trained)
    return trained


def tree_of(fit: Fit) -> xr.DataTree:
    return parts_of(fit)[0]
