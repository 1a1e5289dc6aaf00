"""Take a fitted program apart into sds, ranges, and what each part adds to the variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.data.noise import PREFIX
from stgp.engine.bound import Bound
from stgp.engine.choice import stationary
from stgp.engine.context import Outcome
from stgp.engine.records import COEFFICIENTS, Array, PerRow, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Values
from stgp.engine.terms import Effects, Formula, Groups, Process
from stgp.kernels import Kernel, TemporalPeriodic
from stgp.kernels.base import leaves, summands
from stgp.solvers.compiling import quick_jit

FIXED, NOISE = "fixed effects", "noise"
VARIANCE, SD, SLOPE_SD = "variance", "sd", "sd of slope"
SPACE_RANGE, TIME_RANGE = "range in space", "range in time"

_ROWS = 4000  # Variances over the rows are taken from at most so many.
_NEGLIGIBLE = 0.05  # The correlation at a range.
_STEPS = np.linspace(-14.0, 14.0, 561)  # Logarithms of distances and lags, over typical ones.


class Part(NamedTuple):
    """Draws of one part's sds and ranges, and of what it adds to the readings' `VARIANCE`."""

    name: str
    quantities: dict[str, Array]
    parameters: tuple[str, ...] = ()  # Those of its kernel.


def parts_of(bound: Bound, draws: Draws) -> list[Part]:
    count = len(bound.table.times)
    rows = np.sort(np.random.default_rng(0).permutation(count)[:_ROWS])
    table = jax.tree.map(lambda array: array[rows], bound.table._replace(reading=None, point=None))
    found = _of_draws(bound.setting, table, bound.readable(draws))
    return [
        Part(name, {k: np.asarray(v) for k, v in quantities}, parameters)
        for name, quantities, parameters in found
    ]


_Listed = tuple[str, list[tuple[str, Array]], tuple[str, ...]]  # A dict would lose its order.


@quick_jit
def _of_draws(setting: Setting, table: Table, draws: Draws) -> list[_Listed]:
    labels: list[tuple[str, list[str], tuple[str, ...]]] = []

    def one(values: Values) -> list[list[Array]]:
        parts = _parts(replay(setting, table, values), setting, table, values)
        labels[:] = [(part.name, list(part.quantities), part.parameters) for part in parts]
        return [list(part.quantities.values()) for part in parts]

    found = zip(jax.lax.map(one, draws), labels, strict=True)
    return [(name, list(zip(keys, own, strict=True)), used) for own, (name, keys, used) in found]


def _parts(outcome: Outcome, setting: Setting, table: Table, values: Values) -> list[Part]:
    term, rows = outcome.term, len(table.times)
    fixed = table.design @ values[COEFFICIENTS]
    if term is not None and COEFFICIENTS in term.parts:
        fixed = term.weights[COEFFICIENTS] * fixed + term.known
    found = [Part(FIXED, {VARIANCE: jnp.var(fixed)})]
    slopes = {name for name, size in outcome.sizes.items() if size}
    for name, part in ({} if term is None else term.parts).items():
        assert term is not None
        weight, sd = jnp.full(rows, term.weights[name]), SLOPE_SD if name in slopes else SD
        if isinstance(part, Effects):
            own = part.at(values[name])
            found.append(Part(name, {sd: jnp.std(own), VARIANCE: jnp.var(weight * own)}))
        elif isinstance(part, Groups):
            share = jnp.mean(weight**2 * (table.codes[name] >= 0))
            found.append(Part(name, {sd: jnp.asarray(part.sd), VARIANCE: part.sd**2 * share}))
        elif isinstance(part, Process):
            found += _of_process(name, part.kernel, weight, sd, setting, table)
        else:
            assert isinstance(part, Formula)
    for name, at_rows in outcome.named.items():  # What is sampled.
        sd, size = SLOPE_SD if name in slopes else SD, outcome.sizes.get(name) or 1.0
        if name in outcome.fields:
            found += _of_process(name, outcome.fields[name], size**0.5, sd, setting, table)
        elif name in outcome.sampled and isinstance(at_rows, jax.Array):
            spread = outcome.sampled[name][0][0] if name in outcome.labels else jnp.std(at_rows)
            is_noise = name.startswith(PREFIX)
            quantities = {"sd of log sd": spread / 2} if is_noise else {sd: spread}
            found.append(
                Part(name, quantities | ({} if is_noise else {VARIANCE: size * spread**2}))
            )
    if outcome.microscale is not None:
        found.append(_of_variance("microscale", outcome.microscale))
    return found if term is None else [*found, _of_variance(NOISE, outcome.nugget)]


def _of_variance(name: str, variances: PerRow) -> Part:
    return Part(name, {SD: jnp.sqrt(jnp.mean(variances)), VARIANCE: jnp.mean(variances)})


def _of_process(
    name: str, kernel: Kernel, weight: PerRow, sd: str, setting: Setting, table: Table
) -> list[Part]:
    fields = stationary([(kernel, 1.0)], setting.program, table.covariates, apart=True)
    found: list[Part] = []
    for own, share in fields:
        label = "process" if name == "_process" else name
        if len(fields) > 1 and (prefix := leaves(own)[0].name) not in ("", name):
            label = f"{label}: {prefix}"
        if label in [part.name for part in found]:
            label = f"{label} {len(found) + 1}"
        variance = own(0.0)
        quantities: dict[str, Array] = {sd: jnp.sqrt(variance)}
        if not all(one.constant_in_space for one in summands(own)):
            distances = setting.scales.extent * np.exp(_STEPS)
            quantities[SPACE_RANGE] = _range(own(distances) / variance, distances)
        is_cycle = all(isinstance(k, TemporalPeriodic) or _is_time_constant(k) for k in leaves(own))
        if not (own.constant_in_time or is_cycle):
            lags = setting.scales.step * np.exp(_STEPS)
            quantities[TIME_RANGE] = _range(own(0.0, lags) / variance, lags)
        quantities[VARIANCE] = variance * jnp.mean(jnp.square(weight * share))
        found.append(Part(label, quantities, tuple(own.parameters())))
    return found


def _is_time_constant(leaf: object) -> bool:
    return not isinstance(leaf, Kernel) or leaf.constant_in_time


def _range(correlations: jax.Array, steps: Array) -> jax.Array:
    """Return the step beyond which the correlations stay negligible. It may be 0 or inf."""
    envelope = jax.lax.cummax(jnp.abs(correlations), reverse=True)
    after = jnp.sum(envelope > _NEGLIGIBLE)
    at = jnp.clip(after, 1, len(steps) - 1)
    (high, low), (near, far) = (jnp.asarray(a)[at + np.array([-1, 0])] for a in (envelope, steps))
    between = near + (far - near) * (high - _NEGLIGIBLE) / (high - low)
    return jnp.select([after == 0, after == len(steps)], [0.0, jnp.inf], between)
