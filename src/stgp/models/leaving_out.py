"""Leave readings out of a model whose readings are jointly normal, without fitting it again."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.special import softmax

from stgp.inference.target import on_device, trace_program
from stgp.models.runs import Draws, batches, most_central
from stgp.solvers.interface import Likelihood, leave_one_out

DROWNED = 1e12
"""What multiplies the noise variance of a reading that is to have no effect."""

Errors = tuple[Likelihood, jax.Array]
"""The readings' solver, and the readings less their mean, in one posterior draw."""


class Gaussian(NamedTuple):
    """A model's readings, as ``errors(data, values)`` describes them for each draw."""

    errors: Callable[..., Errors]
    data: object  # A pytree.
    sites: Sequence[str]  # All that the solver depends on.


def leave_each_out(
    model: Gaussian, draws: Draws, readings: int, tick: Callable[[int], object]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the error and the variance (draws, readings) of each, predicted from the others."""
    errors, variances = np.empty((2, len(draws["coefficients"]), readings))
    (data,) = on_device((model.data,))
    for numbers, batch in batches(draws, model.sites, readings, tick):
        errors[numbers], variances[numbers] = _leave_each_out(model.errors, data, batch)
    return errors, variances


@eqx.filter_jit
def _leave_each_out(
    errors: Callable[..., Errors], data: object, batch: Draws
) -> tuple[jax.Array, jax.Array]:
    solver = errors(data, {name: array[0] for name, array in batch.items()})[0]
    residuals = jax.vmap(lambda values: errors(data, values)[1])(batch)
    found, variance = leave_one_out(solver, residuals.T)
    return found.T, variance


def reweighted_errors(errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Average the result of `leave_each_out` over the posterior that has not seen each reading.

    That is importance sampling, by one over the reading's density. The weights are truncated as by
    Ionides (2008), so that no one draw decides.
    """
    weights = softmax((errors**2 / variances + np.log(variances)) / 2, axis=0)
    return np.average(errors, axis=0, weights=np.minimum(weights, len(errors) ** -0.5))


class Hidden(NamedTuple):
    """A program ``observe(inputs, values)`` that draws the effects, with some readings hidden.

    Hiding changes no shape, so all the folds of a comparison share one compiled program.
    """

    observe: Callable[..., object]
    inputs: object  # A pytree.
    sites: Sequence[str]  # Those that `values` holds.
    kept: Mapping[str, np.ndarray]  # The entries of an effect that still have readings, in order.


def central_draw(posterior: Draws, parameters: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the draw whose parameters have the most middling ranks."""
    shape = posterior["coefficients"].shape[:2]
    central = most_central([posterior[name] for name in parameters], math.prod(shape))
    at = np.divmod(central, shape[1])
    return {name: np.asarray(array[at]) for name, array in posterior.items()}


def redraw_effects(
    hidden: Hidden, posterior: Draws, values: Draws, key: jax.Array
) -> dict[str, np.ndarray]:
    """Replace a posterior's effects by draws that are given `values`, and the readings left."""
    keys = jax.random.split(key, posterior["coefficients"].shape[:2])
    given = {name: values[name] for name in hidden.sites}
    effects = jax.device_get(_effects(hidden.observe, hidden.inputs, given, keys))
    effects |= {name: effects[name][..., kept] for name, kept in hidden.kept.items()}
    return {name: effects.get(name, array) for name, array in posterior.items()}


def held_out_errors(whole: Hidden, values: Draws) -> np.ndarray:
    """Return each reading's error given `values`, with the effects estimated without it too."""
    given = {name: values[name] for name in whole.sites}
    return np.asarray(_held_out_errors(whole.observe, whole.inputs, given))


@eqx.filter_jit
def _held_out_errors(observe: Callable[..., object], inputs: object, values: Draws) -> jax.Array:
    site = trace_program(observe, (inputs, values), jax.random.key(0))["_y"]
    return site["fn"]._held_out_errors(site["value"])


@eqx.filter_jit
def _effects(
    observe: Callable[..., object], inputs: object, values: Draws, keys: jax.Array
) -> dict[str, jax.Array]:
    def draw(key: jax.Array) -> dict[str, jax.Array]:
        trace = trace_program(observe, (inputs, values), key)
        return {name: site["value"] for name, site in trace.items() if name[0] != "_"}

    return jax.vmap(jax.vmap(draw))(keys)
