"""The rural/urban model's predictive rule: the mean and the weighted fields, draw by draw."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from stgp._runtime import release_memory
from stgp.models.keys import Keys
from stgp.models.rural_urban.indicator import Sites, draw_indicator
from stgp.models.rural_urban.program import Readings
from stgp.solvers.devices import map_over_devices
from stgp.solvers.interface import condition
from stgp.solvers.network.kriging import Targets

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
    targets, residuals = new.targets.with_keys(lasting), readings.y - errors.loc
    fields = condition(errors._matrix, targets, residuals[:, None], key)[..., 0]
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
