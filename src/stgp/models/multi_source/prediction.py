"""The multi-source model's predictive rule: the outdoor level, draw by draw."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.distributions import Banded
from stgp.models.leaving_out import Errors
from stgp.models.multi_source import trend
from stgp.models.multi_source.columns import AGGREGATE
from stgp.models.multi_source.sources import JITTER, Sources
from stgp.models.runs import Values
from stgp.solvers.devices import map_over_devices
from stgp.solvers.independent import Independent
from stgp.solvers.interface import condition
from stgp.solvers.network.kriging import Targets


class Rows(NamedTuple):
    """Rows whose levels are wanted, or were seen."""

    design: Any
    bases: dict[str, Any]
    targets: Targets | None

    def mean(self, values: Mapping[str, Any]) -> jax.Array:
        return self.design @ values["coefficients"] + trend.evaluate(self.bases, values)


class Training(NamedTuple):
    """All that a draw depends on, besides the parameters."""

    sources: Sources
    rows: Rows
    aggregated: Any

    def residuals(self, values: Values) -> jax.Array:
        """Return what the trends and the intercepts leave of the linearised readings."""
        sources, mean = self.sources, self.rows.mean(values)
        return sources.y - sources.intercepts(values) - sources.linear(values, mean)


def linear_errors(training: Training, values: Values) -> Errors:
    """Return the linearised readings' covariance, and what the trends leave of them."""
    sources, residuals = training.sources, training.residuals(values)
    weights, noise = sources.expansion(values)[1], sources.noise(values)
    if (field := sources.field) is None:
        return Independent(noise), residuals
    errors = Banded(field.kernel(values), field.readings, weights=weights, nugget=noise)
    return errors._matrix, residuals


def draw_levels(training: Training, new: Rows, values: dict[str, Any], key: jax.Array) -> jax.Array:
    """Draw the new rows' log levels. An exact fit knows those behind its multi-day readings."""
    sources, field, mean = training.sources, training.sources.field, training.rows.mean(values)
    if field is None or new.targets is None:
        return new.mean(values)
    plan, weights, noise = field.readings, sources.expansion(values)[1], sources.noise(values)
    residuals = training.residuals(values)
    if "levels" in values:
        plan, at = field.rows, training.aggregated
        daily = sources.kind[sources.reading] != AGGREGATE
        weights, noise = (
            jnp.where(daily, weights, 1.0),
            jnp.where(daily, noise[sources.reading], JITTER),
        )
        residuals = residuals[sources.reading].at[at].set(values["levels"] - mean[at])
    errors = Banded(field.kernel(values), plan, weights=weights, nugget=noise)
    return (
        new.mean(values) + condition(errors._matrix, new.targets, residuals[:, None], key).ravel()
    )


@eqx.filter_jit
def simulate_readings(training: Training, values: dict[str, Any], key: jax.Array) -> jax.Array:
    """Draw a new field and new errors, given the parameters and the trends."""
    sources, levels, keys = training.sources, training.rows.mean(values), jax.random.split(key)
    if (field := sources.field) is not None:
        levels += Banded(field.kernel(values), field.rows, nugget=JITTER).sample(keys[0])
    errors = jnp.sqrt(sources.noise(values)) * jax.random.normal(keys[1], sources.kind.shape)
    return sources.intercepts(values) + sources.exact(values, levels) + errors


def draw_all(
    training: Training,
    new: Rows,
    draws: Mapping[str, Any],
    key: jax.Array,
    tick: Callable[[int], Any],
) -> np.ndarray:
    """Return (draws, rows), with each device at work on a posterior draw of its own."""

    def items(numbers: np.ndarray) -> Any:
        return {k: np.array([array[n] for n in numbers]) for k, array in draws.items()}, numbers

    result = np.empty((len(draws["coefficients"]), len(new.design)))
    drawn = map_over_devices(_draw_one, (training, new, key), items, len(result))
    for index, levels in enumerate(drawn):
        result[index] = levels
        tick(1)
    return result


def _draw_one(shared: Any, own: Any) -> jax.Array:
    (training, new, key), (values, number) = shared, own
    return draw_levels(training, new, values, jax.random.fold_in(key, number))
