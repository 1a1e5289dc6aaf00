"""A program's predictive rule: its processes, plus what the fit holds, plus errors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from stgp.data.transforms import POWER, Transform, at_power, transform_back
from stgp.engine.bound import MAX_DESIGN, Bound
from stgp.engine.conditioning import ProcessDraws
from stgp.engine.expectation import expected_reading
from stgp.engine.families import Fitted
from stgp.engine.fields.meanwhile import meanwhile
from stgp.engine.keys import Keys, derive, generator
from stgp.engine.kinds import is_noisy, of_draw, with_known_errors, with_normal_errors
from stgp.engine.new_rows import NewRows
from stgp.engine.readings import explain
from stgp.engine.records import POINT, Setting, Table
from stgp.engine.running import replay
from stgp.engine.runs import Draws, Tick, Values, batches, one_draw, some_draws
from stgp.engine.stored import Common, Stored
from stgp.engine.tracing import sites_in
from stgp.inference.target import on_device
from stgp.solvers.compiling import quick_jit
from stgp.solvers.iterative.blocks import padded

_FEW_PLACES = 5000  # One device draws their intercepts in the time that a process takes to compile.

Extra = Callable[[Draws, Keys, np.ndarray], None]
"""Adds a model's own part to the linear predictor (draws, rows)."""


class Moments(NamedTuple):
    """Some draws at all the rows. A variance is (draws, 1) if it is the same in all rows."""

    linear: np.ndarray
    nugget: np.ndarray
    microscale: np.ndarray
    transform: Transform  # With these draws' powers.


class Predictor(Protocol):
    """Draws at some rows, with all the work that its batches of draws share."""

    def share(self, keys: Keys) -> Common | None:
        """Draw what chunks of the rows have in common."""

    def draw(self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None) -> np.ndarray:
        """Return (draws, rows), in the data's units."""


class ProgramPredictor:
    """Joint draws at some rows, of one of `predict`'s kinds, in the data's units."""

    def __init__(
        self,
        bound: Bound,
        new: NewRows,
        processes: ProcessDraws | None,
        stored: Stored,
        kind: str,
        extra: Extra | None = None,
    ) -> None:
        self._bound, self.new, self._processes, self._stored = bound, new, processes, stored
        self._kind, self._extra = kind, extra
        self._transform = bound.encoder.transform_at(new.rows)

    def share(self, keys: Keys) -> Common:
        anchors = None if self._processes is None else self._processes.anchors(keys)
        return self._stored.share(keys, anchors)

    def draw(
        self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None = None
    ) -> np.ndarray:
        if self._bound.structure.support is not None:
            return self._not_gaussian(draws, keys, tick, shared, self._kind)
        grouping, kind = self.new.grouping, self._kind
        result, parts = self._linear(draws, keys, tick, shared)
        for number, (linear, nugget, microscale, transform) in enumerate(parts):
            if is_noisy(kind, transform):
                self.new.refuse_negative(nugget)
            if self._bound.structure.has_microscale:
                points, point = self.new.places(POINT)
                rng = generator(derive(keys.field, -2 - number))
                white = rng.standard_normal((len(linear), len(points.times)))
                linear += np.sqrt(microscale) * white[:, point]
            if kind == "response":
                nugget = with_known_errors(nugget, self.new.rows.errors, linear, transform)
            key = derive(keys.noise, number) if number else keys.noise
            if grouping is None:
                linear[:] = with_normal_errors(linear, nugget, kind, transform, key)
            else:  # Each row of a reading gets that reading's value.
                nugget = grouping.average(np.broadcast_to(nugget, linear.shape))
                values = with_normal_errors(grouping.average(linear), nugget, kind, transform, key)
                linear[:] = values[:, grouping.reading]
        return result

    def fitted(self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None = None) -> Fitted:
        """Draw each reading's mean on the transformed scale. Any microscale counts as noise."""
        if self._bound.structure.support is not None:
            return Fitted(self._not_gaussian(draws, keys, tick, shared, None), {})
        linear, parts = self._linear(draws, keys, tick, shared)
        noise = np.vstack([part.nugget + part.microscale for part in parts])
        if (grouping := self.new.grouping) is not None:
            noise = grouping.average(np.broadcast_to(noise, linear.shape))
            linear = grouping.average(linear)
        return Fitted(linear, {"nugget": noise})

    def _values(
        self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None
    ) -> tuple[np.ndarray, Draws]:
        """Return the solver's processes, and the values that the program takes at these rows."""
        stored, processes, given = self._stored, self._processes, shared.values if shared else {}
        names = [name for name in stored.places if name not in given]
        if processes is None:
            result = np.zeros((len(draws["coefficients"]), len(self.new.points.times)))
            found = stored.draw(draws, keys, names)
        else:
            is_few = names and all(stored.places[name].max() < _FEW_PLACES for name in names)
            with meanwhile(lambda: stored.draw(draws, keys, names), bool(is_few)) as wait:
                result = processes.draw(draws, keys, tick, shared and shared.anchors)
                found = wait()
        return result, self._bound.readable(draws) | given | found

    def _linear(
        self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None
    ) -> tuple[np.ndarray, Iterator[Moments]]:
        """Return an array, and an iterator that makes it the linear predictor, batch by batch."""
        count = len(draws["coefficients"])
        if self._processes is not None and (repeats := self._processes.repeats(count)) > 1:
            draws = some_draws(draws, np.arange(count) // repeats * repeats)
        result, values = self._values(draws, keys, tick, shared)
        if self._extra is not None:
            self._extra(draws, keys, result)
        bound, table, rows = self._bound, self.new.table, result.shape[1]
        common = tuple(sites_in(bound.dependence.bases))
        effects = sum(np.size(values[name][0]) for name in bound.structure.effects)
        if common and effects * rows > MAX_DESIGN:
            raise ValueError(
                f"{rows:,} rows and {effects:,} effects need too much memory. Predict the rows in "
                "parts."
            )
        if table.reading is None:  # Chunks of about one size then share their compiled code.
            table = jax.tree.map(padded, table)
            own = {name: values[name] for name in self._stored.places if values[name].size}
            values = {**values, **{name: padded(array.T).T for name, array in own.items()}}
        setting, table = on_device((bound.setting, table))
        ticks = tick if self._processes is None else lambda count: None

        def parts() -> Iterator[Moments]:
            for numbers, batch in batches(values, common, rows, ticks):
                count, found = numbers[-1] + 1 - numbers[0], _moments(setting, table, batch, common)
                rest, nugget, microscale = (np.asarray(array)[:count, :rows] for array in found)
                linear = result[numbers[0] : numbers[-1] + 1]
                linear += rest
                power = batch[POWER][:count] if POWER in batch else None
                yield Moments(linear, nugget, microscale, at_power(self._transform, power))

        return result, parts()

    def _not_gaussian(
        self, draws: Draws, keys: Keys, tick: Tick, shared: Common | None, kind: str | None
    ) -> np.ndarray:
        """Draw readings or their means. Without a `kind`, those stay on the transformed scale."""
        result, values = self._values(draws, keys, tick, shared)
        setting, table, key = on_device((self._bound.setting, self.new.table, keys.noise))
        transform = at_power(self._transform, draws.get(POWER))
        for index, row in enumerate(result):
            own = of_draw(transform, index) if kind == "mean" else None
            options = key if kind == "response" else None, own
            row[:] = _readings(setting, table, one_draw(values, index), np.array(index), *options)
            tick(1)
        return result if kind in (None, "mean") else transform_back(result, transform)


@quick_jit
def _moments(
    setting: Setting, table: Table, batch: Draws, common: tuple[str, ...]
) -> tuple[jax.Array, ...]:
    """Return the mean and the two variances for a batch of draws that share the `common` sites."""

    def one(values: Values) -> tuple[jax.Array, ...]:
        values = {**values, **{name: batch[name][0] for name in common}}
        outcome = replay(setting, table, values)
        assert outcome.term is not None
        variances = outcome.nugget, 0.0 if outcome.microscale is None else outcome.microscale
        linear = explain(outcome.term, setting, table, values)
        return jnp.asarray(linear), *map(jnp.atleast_1d, variances)

    return jax.vmap(one)(batch)


@quick_jit
def _readings(
    setting: Setting,
    table: Table,
    values: Values,
    index: np.ndarray,
    key: jax.Array | None,
    transform: Transform,
) -> jax.Array:
    distribution = replay(setting, table, values).distribution
    assert distribution is not None
    if key is None:
        return expected_reading(distribution, transform)
    return jnp.asarray(distribution.sample(jax.random.fold_in(key, index)))
