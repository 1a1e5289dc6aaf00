"""A regression with independent errors."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro

from stgp.data.encoder import Encoder, Rows
from stgp.inference.progress import Progress
from stgp.models.assessment import Fitted
from stgp.models.base import Model
from stgp.models.baselines.common import Inputs, gather_inputs, observe, pose
from stgp.models.keys import Keys
from stgp.models.priors import nugget_prior, refuse_unknown, sampled_priors
from stgp.models.trained import LEAVE_ONE_OUT, Problem, Tick, Trained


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
    nugget = numpyro.sample("nugget", inputs.priors["nugget"]) if inputs.priors else inputs.own
    observe(inputs, jnp.full(len(inputs.rows.design), jnp.sqrt(nugget)))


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

    def conditionals(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> tuple[Fitted, str]:
        return self.fitted(draws, typical, key, tick), LEAVE_ONE_OUT  # They are independent.
