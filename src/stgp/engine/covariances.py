"""A fitted program's covariance, for tables and figures."""

import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stgp.engine.bound import Bound
from stgp.engine.choice import stationary
from stgp.engine.records import PerRow, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Values, one_draw
from stgp.engine.solving import weights_of
from stgp.engine.terms import Process
from stgp.kernels import Kernel, Product
from stgp.kernels.base import Share, split_by_time
from stgp.kernels.mixture import Between


def _changing(
    setting: Setting, table: Table, values: Values, has_time: bool = True
) -> list[tuple[Kernel, PerRow]]:
    """Return the processes without their time-constant terms, or whole if there is no time."""
    outcome = replay(setting, table, values)
    parts = {} if outcome.term is None else outcome.term.parts
    slopes = {term.name for term in setting.program.formulas.mean_terms}
    parts = {name: part for name, part in parts.items() if name not in slopes}
    weights = {} if outcome.term is None else outcome.term.weights
    found = [(p.kernel, weights[name]) for name, p in parts.items() if isinstance(p, Process)]
    found = found or [(kernel, 1.0) for kernel in outcome.fields.values() or outcome.kernels]
    if not has_time:
        return found
    return [(own, weight) for kernel, weight in found if (own := split_by_time(kernel)[0])]


def _typical(bound: Bound, rows: np.ndarray | slice = slice(1)) -> Table:
    table = jax.tree.map(lambda array: array[rows], bound.table._replace(reading=None))
    return table._replace(covariates=0 * table.covariates)


def site_draws(bound: Bound, posterior: Draws, chosen: np.ndarray) -> Draws:
    index = np.divmod(chosen, posterior["coefficients"].shape[1])
    return {name: posterior[name][index] for name in bound.sites if name in posterior}


def kernels_at(bound: Bound, posterior: Draws, chosen: np.ndarray) -> list[Kernel]:
    """Return draws of the first kernel that changes with time, or of a mixture's whole.

    Several pollutants have their whole too, as a mean over them.
    """
    draws, rows, is_whole = site_draws(bound, posterior, chosen), _typical(bound), bound.is_mixture
    if (pollutant := bound.rows.pollutant) is not None:
        rows, is_whole = _typical(bound, np.unique(pollutant, return_index=True)[1]), True
    kernels = (
        _kernel(bound.setting, rows, one_draw(draws, i), is_whole) for i in range(len(chosen))
    )
    return [kernel for kernel in kernels if kernel is not None]


@eqx.filter_jit
def _kernel(setting: Setting, rows: Table, values: Values, is_whole: bool) -> Kernel | None:
    found = _changing(setting, rows, values)
    if not is_whole:
        return found[0][0] if found else None
    shares = [Product(kernel, Share(jnp.mean(jnp.square(weight)))) for kernel, weight in found]
    return functools.reduce(operator.add, shares) if shares else None


def over_draws(
    bound: Bound, draws: Draws, count: int, function: Callable[[Between], jax.Array]
) -> np.ndarray:
    """Stack a function of the covariance, without its time-constant terms, over `count` draws."""
    setting, row, has_time = bound.setting, _typical(bound), bound.encoder.clock is not None

    def fields_at(values: Values, covariates: ArrayLike) -> tuple[list[Kernel], jax.Array]:
        flat = jnp.reshape(covariates, (-1, len(setting.program.covariates)))
        table = jax.tree.map(lambda array: np.repeat(array, len(flat), axis=0), row)
        found = _changing(setting, table._replace(covariates=flat), values, has_time)
        fields = stationary(found, setting.program, flat, apart=True)
        weights = weights_of(fields, len(flat)).T.reshape(-1, *jnp.shape(covariates)[:-1])
        return [kernel for kernel, _ in fields], weights

    def of_draw(values: Values) -> jax.Array:
        def between(
            distance: ArrayLike, lag: ArrayLike, one: ArrayLike, other: ArrayLike
        ) -> jax.Array:
            (kernels, weights), others = fields_at(values, one), fields_at(values, other)[1]
            terms = zip(kernels, weights, others, strict=True)
            return jnp.asarray(sum(w * v * kernel(distance, lag) for kernel, w, v in terms))

        return function(between)

    return np.asarray(jax.jit(jax.vmap(of_draw, axis_size=count))(draws))
