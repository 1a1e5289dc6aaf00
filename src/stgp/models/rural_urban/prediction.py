"""The rural/urban model's predictive rule: the mean and the weighted fields, draw by draw."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from stgp._runtime import release_memory
from stgp.models.assessment import Fitted
from stgp.models.keys import Keys
from stgp.models.runs import one_draw
from stgp.models.rural_urban.indicator import Sites, draw_indicator
from stgp.models.rural_urban.program import Readings
from stgp.solvers.devices import map_over_devices
from stgp.solvers.network.kriging import Targets, krige

# On a large map, up to _REPEATS draws share one posterior draw, and so its factorisations, as long
# as _DISTINCT posterior draws are used.
_REPEATS, _DISTINCT = 5, 100


class Unknown(NamedTuple):
    """What is needed where the indicator has to be drawn."""

    sites: Sites
    weight: Any  # Of each new site.
    change: Any  # (rows, p): what being urban adds to the design. It is 0 where that is known.


class NewRows(NamedTuple):
    """The rows to predict."""

    targets: Targets
    design: Any  # With an unknown indicator at 0.
    weights: Any
    count: Any
    unknown: Unknown | None


@eqx.filter_jit
def draw_rows(
    readings: Readings, new: NewRows, values: dict[str, Any], keys: Keys | None
) -> jax.Array:
    """Draw the linear predictor given the parameters and coefficients. No keys give its mean."""
    coefficients = values["coefficients"]
    errors, total = readings.errors(values, coefficients), new.design @ coefficients
    (kernels, weights), lasting = readings.fields(values, new.weights), {}
    if keys is not None:
        constant = [index for index, kernel in enumerate(kernels) if kernel.constant_in_time]
        lasting = {index: jax.random.fold_in(keys.lasting, index) for index in constant}
    key = keys.field if keys else None
    fields = krige(errors._matrix, new.targets, readings.y - errors.loc, key, lasting)
    total += (fields * weights).sum(axis=1)
    if new.unknown is not None:
        assert keys is not None
        sites, weight, change = new.unknown
        urban = draw_indicator(keys.lasting, values, sites, new.targets.sites, weight)
        total += urban[new.targets.site] * (change @ coefficients)
    return total


def draw_all(
    readings: Readings,
    new: NewRows,
    draws: Mapping[str, np.ndarray],
    keys: Keys,
    tick: Callable[[int], Any],
) -> np.ndarray:
    """Return (draws, rows), with each device at work on a posterior draw of its own."""
    count, large = len(draws["coefficients"]), new.targets.sites.vecchia is not None
    repeats = int(np.clip(count // _DISTINCT, 1, _REPEATS)) if large else 1

    def items(runs: np.ndarray) -> Any:
        values = {name: np.asarray(array)[runs * repeats] for name, array in draws.items()}
        return values, runs[:, None] * repeats + np.arange(repeats)

    result, shared = np.empty((count, len(new.design))), (readings, new, keys)
    for run, drawn in enumerate(map_over_devices(_draw_run, shared, items, -(-count // repeats))):
        part = result[run * repeats :][:repeats]
        part[:] = drawn[: len(part)]
        tick(len(part))
        if large and run == 0:
            release_memory()  # What compiling used.
    return result


def _draw_run(shared: Any, own: Any) -> jax.Array:
    (readings, new, keys), (values, numbers) = shared, own
    return jax.vmap(lambda number: draw_rows(readings, new, values, keys.fold_in(number)))(numbers)


def leave_out_all(
    readings: Readings, draws: Mapping[str, np.ndarray], tick: Callable[[], Any]
) -> Fitted:
    """Describe each reading given all the others, for each draw."""
    moments = np.empty((2, len(draws["coefficients"]), len(readings.y)))
    for index in range(moments.shape[1]):
        moments[:, index] = leave_one_out(readings, one_draw(draws, index))
        tick()
    return Fitted(moments[0], {"nugget": moments[1]})


@eqx.filter_jit
def leave_one_out(readings: Readings, values: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
    """Return each reading's mean and variance, given all the others.

    With Q the readings' precision and r their residuals, the log density's gradient is -Qr in the
    readings, and ``((Qr)**2 - diag(Q)) / 2`` in their noise variances.
    """
    errors = readings.errors(values, values["coefficients"])

    def log_density(residuals: jax.Array, noise: jax.Array) -> jax.Array:
        return eqx.tree_at(lambda m: m.noise, errors._matrix, noise).log_density(residuals)

    slope, by_noise = jax.grad(log_density, (0, 1))(readings.y - errors.loc, errors._matrix.noise)
    variance = 1 / (slope**2 - 2 * by_noise)
    return readings.y + slope * variance, variance
