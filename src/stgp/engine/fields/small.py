"""Draw a field at few points, by the dense solver."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.engine.fields.sharing import Part, Run, Runs, run_length
from stgp.engine.fields.source import Kriging, Source, add_up
from stgp.engine.records import Table
from stgp.engine.runs import Draws, Values
from stgp.solvers.dense import Dense
from stgp.solvers.devices import map_over_devices
from stgp.solvers.interface import condition
from stgp.solvers.iterative.calendar import find_calendar
from stgp.solvers.iterative.products import Direct
from stgp.solvers.points import Points, distinct_rows
from stgp.solvers.white_noise import subkey

MAX_POINTS = 1200  # Known and new. Off a calendar, the dense solver is the faster up to twice that.
_OWN_KERNELS = 250  # With no more points, each draw has its own.
_OWN_MEANS = 400  # Likewise for the mean alone, with no more known points.


class Small(NamedTuple):
    source: Source
    known: Points
    targets: Points
    position: np.ndarray  # Of each row, among the known points followed by the targets.
    rows: Table | None

    @classmethod
    def of(cls, kriging: Kriging) -> "Small":
        source, known, new, _, exact, rows = kriging
        count = len(known.times)
        pool = known.join(new) if exact else new
        first, point = distinct_rows(np.column_stack(pool))
        targets = pool.take(first[count:] if exact else first)
        return cls(source, known, targets, point[count:] if exact else count + point, rows)

    @property
    def size(self) -> int:
        return len(self.known.times) + len(self.targets.times)

    @property
    def shares_kernels(self) -> bool:
        return len(self.targets.times) > 0 and self.size > _OWN_KERNELS

    @property
    def has_own_means(self) -> bool:
        """Whether `means` gives each draw its own kernel."""
        return len(self.known.times) <= _OWN_MEANS

    def draw(self, draws: Draws, total: int, key: jax.Array) -> Iterator[Part]:
        """Yield a few of the draws at a time, (k, rows). All the parts together have `total`."""
        if not self.shares_kernels:
            return self._in_runs(_draw_each, draws, total, np.inf, key)
        return self._in_runs(_draw_run, draws, total, _seconds(self.size), key)

    def means(self, draws: Draws, total: int, key: jax.Array) -> Iterator[Part]:
        """Likewise yield their kriging means, at any number of rows."""
        if self.has_own_means:
            return self._in_runs(_mean_of_each, draws, total, np.inf, key)
        return self._in_runs(_mean_of_run, draws, total, _seconds(len(self.known.times)), key)

    def _in_runs(
        self,
        function: Callable[["Small", Run], jax.Array],
        draws: Draws,
        total: int,
        seconds: float,
        key: jax.Array,
    ) -> Iterator[Part]:
        runs = Runs(draws, run_length(total, self.size + len(self.position), seconds))
        stack = functools.partial(runs.stack, key=key)
        return runs.numbered(map_over_devices(function, self, stack, len(runs)))


def plan_small(kriging: Kriging) -> Small | None:
    times = np.append(kriging.known.times, kriging.new.times)
    most = MAX_POINTS * (2 if np.ptp(times) and find_calendar(times) is None else 1)
    if len(kriging.known.times) > most and not kriging.exact:
        return None
    small = Small.of(kriging)
    return None if len(small.targets.times) and small.size > most else small


def _seconds(points: int) -> float:
    """Estimate the time of one kernel's factors."""
    return 3e-8 * points**2 + 5e-11 * points**3


def _mean_of_run(small: Small, run: Run) -> jax.Array:
    return _at_rows(small, run.parameters, run.columns, None)


def _draw_run(small: Small, run: Run) -> jax.Array:
    return _at_rows(small, run.parameters, run.columns, run.key)


def _draw_each(small: Small, run: Run) -> jax.Array:
    keys = jax.vmap(subkey, (None, 0))(run.key, jnp.arange(len(run.spread)))
    return _for_each(small, run, keys)


def _mean_of_each(small: Small, run: Run) -> jax.Array:
    return _for_each(small, run, None)


def _for_each(small: Small, run: Run, keys: jax.Array | None) -> jax.Array:
    def alone(draw: tuple[Values, jax.Array | None]) -> jax.Array:
        values, key = draw
        return _at_rows(small, values, {name: v[None] for name, v in values.items()}, key)[0]

    return jax.lax.map(alone, (run.columns, keys))


def _at_rows(small: Small, parameters: Values, columns: Values, key: jax.Array | None) -> jax.Array:
    source, known, targets, position, rows = small
    kernels, weights, noise, values = source.readings(parameters, columns)
    points = jnp.repeat(values[:, None], len(kernels), axis=1)
    if len(targets.times):
        solver = Dense(kernels, known, weights, noise)
        if key is None:  # `Direct` holds few of the covariances at a time.
            pairs = zip(kernels, weights.T[..., None] * solver.solve(values), strict=True)
            new = jnp.stack([Direct(own, known).cross(targets, w) for own, w in pairs], axis=1)
        else:
            new = condition(solver, targets, values, key)
        points = jnp.concatenate([points, new])
    return add_up(points[position], source.processes(parameters, rows)[1])
