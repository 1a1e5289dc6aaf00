"""A regression with independent errors."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from stgp.data.encoder import Encoder, Rows
from stgp.inference.progress import Progress
from stgp.models.base import Model
from stgp.models.baselines.common import Inputs, gather_inputs, hide, observe, pose
from stgp.models.keys import Keys
from stgp.models.leaving_out import Errors, Gaussian, Hidden
from stgp.models.priors import nugget_prior, refuse_unknown, sampled_priors
from stgp.models.runs import Values
from stgp.models.trained import Problem, Tick, Trained
from stgp.solvers.independent import Independent


class Regression(Model):
    """A linear regression without any field: its errors, of variance ``nugget``, are independent.

    It takes the first six arguments of `stgp.DNNGP`, so that the two are interchangeable.
    """

    _name = "Regression"

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        refuse_unknown(self._priors, encoder.design.names, ["nugget"])
        if self._priors.get("nugget") == 0:
            raise ValueError("A regression needs a positive nugget: it is the errors' variance.")
        return _TrainedRegression(self, encoder)


def program(inputs: Inputs) -> None:
    _observe(inputs, {name: numpyro.sample(name, prior) for name, prior in inputs.priors.items()})


def _observe(inputs: Inputs, values: Values) -> None:
    noise = values.get("nugget", inputs.own) * inputs.noise_scales
    observe(inputs, jnp.full(len(inputs.rows.design), jnp.sqrt(noise)))


def _errors(data: tuple[jax.Array, jax.Array, float | None], values: Values) -> Errors:
    y, design, fixed = data
    nugget = values["nugget"] if fixed is None else fixed
    return Independent(jnp.full(len(y), nugget)), y - design @ values["coefficients"]


class _TrainedRegression(Trained):
    def __init__(self, model: Model, encoder: Encoder) -> None:
        super().__init__(model, encoder)
        self.parameters = [] if isinstance(self.priors.get("nugget"), float) else ["nugget"]

    def choices(self) -> dict[str, Any]:
        return {}

    def prepare(self, progress: Progress) -> Problem:
        return pose(self, progress)

    def definition(self) -> tuple[Any, Any]:
        prior = nugget_prior(self.priors, self.encoder.residual_variance)
        fixed = None if self.parameters else prior
        return program, gather_inputs(self, sampled_priors({"nugget": prior}), fixed)

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        linear = draws["coefficients"] @ new.design.T
        tick(len(linear))
        return linear

    def gaussian(self, typical: Values) -> Gaussian:
        fixed = None if self.parameters else self.priors["nugget"]
        data = self.encoder.y, self.encoder.training_rows().design, fixed
        return Gaussian(_errors, data, self.parameters)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        return hide(self, _observe, dropped)
