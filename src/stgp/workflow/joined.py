"""A model and its form, and the draws that the rest of the workflow reads through them."""

import dataclasses
from collections.abc import Mapping
from typing import Protocol, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.encoder import Encoder
from stgp.data.transforms import POWER, at_power, transform_back, transformed
from stgp.engine.coefficients import all_coefficients, free_terms
from stgp.engine.priors import Prior
from stgp.engine.runs import Draws, Tick, Values
from stgp.engine.settings import Choices
from stgp.results import Fit
from stgp.results.axes import Axes
from stgp.results.protocol import Extension
from stgp.results.readings import Censoring, Readings
from stgp.workflow.protocols import Form
from stgp.workflow.serialization import to_json

_LINKS = {"poisson": "log", "binomial": "logit"}


class ModelHooks(Protocol):
    """What a fit needs of the model itself."""

    _name: str
    _priors: dict[str, Prior]
    _slopes: Mapping[str, str]

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> Form: ...

    def _recheck(self, form: Form) -> None: ...

    def _saved_arguments(self) -> Mapping[str, object]: ...

    def _extend(self, fitted: Form, tree: xr.DataTree, more: Extension) -> Fit: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Joined:
    """A model joined to its training data, with everything that the data decide."""

    model: ModelHooks
    form: Form

    @property
    def encoder(self) -> Encoder:
        return self.form.encoder

    @property
    def priors(self) -> dict[str, Prior]:
        return self.model._priors

    @property
    def slopes(self) -> Mapping[str, str]:
        """For each of the program's processes that is a slope, the term that is its mean."""
        return self.model._slopes

    @property
    def response(self) -> str:
        return self.encoder.response

    @property
    def scale_label(self) -> str:
        """The response on the scale that is modelled, such as `sqrt(pm10)`."""
        scale = _LINKS.get(self.encoder.observation.family, self.encoder.transform)
        return f"{scale}({self.response})" if scale else self.response

    @property
    def terms(self) -> list[str]:
        """The coefficients that are estimated."""
        return free_terms(self.encoder.design.names, self.priors)

    @property
    def axes(self) -> Axes:
        space, clock = self.encoder.space, self.encoder.clock
        time, pollutants = None if clock is None else clock.column, self.encoder.pollutants
        return Axes(space.columns, time, space.lonlat, pollutants and pollutants.column, space.crs)

    @property
    def censoring(self) -> Censoring:
        below, values = self.encoder.censored, self.encoder.table[self.response]
        seen = () if below is None else tuple(values[below].unique())
        return Censoring(self.response, self.encoder.observation.censored, seen)

    def limit_groups(self) -> dict[str, xr.Dataset]:
        """Return the group that tells ArviZ's users of any detection limits."""
        if self.encoder.censored is None:
            return {}
        _, below, limits = Readings.of_training(self.encoder)
        columns = {"censored": ("reading", below), "limit": ("reading", limits)}
        return {"constant_data": xr.Dataset(columns)}

    def describe(self) -> str:
        encoder = self.encoder
        is_one = encoder.transform and encoder.pollutants is None
        scale = f" on the {encoder.transform} scale" if is_one else ""
        title = f"{type(self.model).__name__} of {encoder.design.formula.text}{scale}"
        noise = {"noise": encoder.noise.text, "error": encoder.noise.error}
        title += "".join(f", with {name}={text!r}" for name, text in noise.items() if text)
        return "\n".join([title, encoder.describe(), self.form.describe()])

    def recheck(self) -> None:
        """Call this before the model's code is run again."""
        self.model._recheck(self.form)

    def select(self, posterior: Draws, chosen: np.ndarray) -> tuple[Draws, Values]:
        """Return the chosen draws of the joined chains, and the parameters' medians."""
        self.recheck()
        index, thinned = np.divmod(chosen, posterior["coefficients"].shape[1]), self.form.thinned
        draws = {name: array[index] for name, array in posterior.items() if name not in thinned}
        for name in posterior.keys() & thinned:  # A list of views takes no memory, if they repeat.
            draws[name] = cast(np.ndarray, [posterior[name][at] for at in zip(*index, strict=True)])
        names = self.encoder.design.names
        draws["coefficients"] = all_coefficients(names, self.priors, draws["coefficients"])
        return draws, {name: np.median(posterior[name]) for name in self.form.parameters}

    def report(self, posterior: Draws) -> tuple[list[str], np.ndarray]:
        parameters, (names, others) = self.form.parameters, self.form.summaries(posterior)
        columns = [
            posterior["coefficients"],
            *(posterior[n][..., None] for n in parameters),
            others,
        ]
        return self.terms + parameters + names, np.concatenate(columns, axis=-1)

    def simulate(
        self, count: int, key: jax.Array, given: Draws, tick: Tick
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw new data at the training rows, and any sites not `given` from their priors.

        Returns the sample sites' draws, and the readings (count, readings) on the transformed
        scale, raised to any detection limits.
        """
        self.recheck()
        sites, y = self.form.simulate(count, key, given, tick)
        if POWER in sites:  # All are put on the scale of the encoder's own power.
            transform = self.encoder.transform
            y = transformed(transform_back(y, at_power(transform, sites[POWER])), transform)
        readings = Readings.of_training(self.encoder).take(self.form.grouping.first)
        return sites, readings.transformed(self.encoder.transform).as_reported(y)

    def to_storage(self) -> tuple[dict[str, object], pd.DataFrame]:
        settings = {
            "model": self.model._name,
            "arguments": to_json(self.model._saved_arguments()),
            "choices": to_json(self.form.choices),
            "lonlat": self.encoder.space.lonlat,
            "left_out": self.encoder.left_out,
            "legacy": self.encoder.legacy,
            "terms": self.encoder.design.names,
            "term_sizes": self.encoder.design.sizes().tolist(),
            "slopes": dict(self.slopes),
        }
        return settings, self.encoder.table
