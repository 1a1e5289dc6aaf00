"""Leave readings out of a program whose readings are jointly normal, without fitting it again."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stgp.data.encoder import Encoder
from stgp.engine.blocks import EVERY_ROW
from stgp.engine.choice import KRONECKER, VECCHIA
from stgp.engine.gaussian import held_program
from stgp.engine.neighbors import fixed_plan
from stgp.engine.planning import Planned
from stgp.engine.readings import Inputs, Readings
from stgp.engine.records import COEFFICIENTS
from stgp.engine.runs import Draws, Tick, Values, batches, most_central, one_draw
from stgp.engine.settings import Choices
from stgp.engine.solving import Plan
from stgp.engine.tracing import sites_in
from stgp.inference.target import on_device, trace_program
from stgp.solvers.interface import leave_one_out
from stgp.solvers.low_rank import LowRank

Rest = TypeVar("Rest")


class LeavingOut:
    """Leaves readings out by hiding them. No shape changes, so all folds share compiled code."""

    def __init__(self, model: Planned) -> None:
        self._model = model
        self._plan: Plan | None = None

    def each(self, draws: Draws, typical: Values, tick: Tick) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's error and variance (draws, readings), given all the others."""
        model, dependence = self._model, self._model.dependence
        (inputs,) = on_device((model.planned({**one_draw(draws, 0), **typical}),))
        # A low-rank field is left out like any other field, and not held like an effect.
        is_low_rank = model.structure.has_microscale and not model.structure.processes
        low_rank = dependence.bases | dependence.effects if is_low_rank else frozenset()
        sites = tuple(sites_in(dependence.solver | low_rank))
        errors, variances = np.empty((2, len(draws[COEFFICIENTS]), len(inputs.y)))
        for numbers, batch in batches(draws, sites, len(inputs.y), tick):
            errors[numbers], variances[numbers] = _leave_each_out(inputs, batch, sites, is_low_rank)
        return errors, variances

    def held_out_errors(self, posterior: Draws) -> np.ndarray | None:
        """Return each reading's error at central parameters, with the effects left out too."""
        if not self._has_plain_mean():
            return None
        values = self._central(posterior)
        return np.asarray(_held_out_errors(self._hiding(None, values), values))

    def without(
        self,
        dropped: np.ndarray,
        posterior: Draws,
        key: jax.Array,
        build: Callable[[Encoder, Choices], Rest],
    ) -> tuple[Rest, dict[str, np.ndarray]] | None:
        """Forget some rows, and draw the effects again at central parameters, if that is enough."""
        model = self._model
        has_noise = model.settings.priors.get("nugget") != 0
        needs_fit = model.solver == KRONECKER or model.learns_readings
        if needs_fit or not (has_noise and self._has_plain_mean()):
            return None
        choices = {k: v for k, v in model.choices.items() if k not in ("sites", "fingerprint")}
        if (marked := model.subsets.get("linearization_point")) is not None:
            choices["point"] = np.asarray(choices["point"])[~dropped[marked]]
        rest = build(model.encoder.subset(~dropped), choices)
        assert isinstance(rest, Planned)
        if rest.structure.sites != model.structure.sites:
            return None
        values = self._central(posterior)
        keys = jax.random.split(key, posterior[COEFFICIENTS].shape[:2])
        effects = jax.device_get(_effects(self._hiding(dropped, values), values, keys))
        for name, kind in model.structure.fields.items():
            effects[name] = effects[name][..., pd.unique(model.table.codes[kind][~dropped])]
        for name, labels in model.labels.items():
            effects[name] = effects.get(name, posterior[name])[
                ..., labels.get_indexer(rest.labels[name])
            ]
        return rest, {name: effects.get(name, array) for name, array in posterior.items()}

    def _has_plain_mean(self) -> bool:
        """Whether the mean has no sampled parameters, which would have seen the hidden readings."""
        model = self._model
        sampled = model.inputs.latent.coefficients.sampled or model.structure.latent
        return not (sampled or sites_in(model.dependence.mean))

    def _central(self, posterior: Draws) -> Values:
        """Return the draw whose parameters have the most middling ranks."""
        shape, model = posterior[COEFFICIENTS].shape[:2], self._model
        sites = [name for name in model.sites if name in model.structure.parameters]
        at = np.divmod(most_central([posterior[k] for k in sites], math.prod(shape)), shape[1])
        return {name: np.asarray(posterior[name][at]) for name in model.sites}

    def _hiding(self, dropped: np.ndarray | None, values: Values) -> Inputs:
        model = self._model
        if model.solver != VECCHIA:
            inputs = model.planned()
        else:
            self._plan = self._plan or fixed_plan(
                model, model.neighbors, model.guide(values), shared=False
            )
            inputs = model.inputs._replace(plan=self._plan)
        return inputs if dropped is None else model.seeing(inputs, ~dropped[model.grouping.first])


@eqx.filter_jit
def _leave_each_out(
    inputs: Inputs, batch: Draws, common: tuple[str, ...], is_low_rank: bool
) -> tuple[jax.Array, jax.Array]:
    def readings_at(values: Values) -> Readings:
        shared = {name: batch[name][0] for name in common}
        return Readings.at(inputs, {**values, **shared})

    first = readings_at({name: array[0] for name, array in batch.items()})
    solver, blocks = first.solver(), first.blocks() if is_low_rank else {}
    if blocks:
        basis = first.total(jnp.hstack([block.columns(EVERY_ROW) for block in blocks.values()]))
        solver = LowRank(jnp.full(len(first.y), first.noise), basis)

    def residuals(values: Values) -> jax.Array:
        means = {name: block.stored(jnp.zeros(block.size)) for name, block in blocks.items()}
        return readings_at(values).residuals({**values, **means})

    found, variance = leave_one_out(solver, jax.vmap(residuals, out_axes=1)(batch))
    return found.T, variance


@eqx.filter_jit
def _held_out_errors(inputs: Inputs, values: Values) -> jax.Array:
    site = trace_program(held_program, (inputs, values), jax.random.key(0))["_y"]
    return site["fn"].held_out_errors(site["value"])


@eqx.filter_jit
def _effects(inputs: Inputs, values: Values, keys: jax.Array) -> dict[str, jax.Array]:
    def draw(key: jax.Array) -> dict[str, jax.Array]:
        trace = trace_program(held_program, (inputs, values), key)
        return {name: site["value"] for name, site in trace.items() if name[0] != "_"}

    return jax.vmap(jax.vmap(draw))(keys)
