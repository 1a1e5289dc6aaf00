"""Draw a field at few points, by the dense solver."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp.models.fields.sharing import Run, Runs, run_length
from stgp.models.fields.source import Kriging, Source, add_up
from stgp.models.runs import Draws
from stgp.solvers.dense import Dense
from stgp.solvers.devices import map_over_devices
from stgp.solvers.interface import condition
from stgp.solvers.iterative.calendar import find_calendar
from stgp.solvers.points import Points, distinct_rows

MAX_POINTS = 1200  # Known and new. Off a calendar, the dense solver is the faster up to twice that.


class Small(NamedTuple):
    source: Source
    known: Points
    targets: Points
    position: np.ndarray  # Of each row, among the known points followed by the targets.
    covariates: np.ndarray | None

    def draw(self, draws: Draws, total: int, key: jax.Array) -> Iterator[np.ndarray]:
        """Yield a few of the draws at a time, (k, rows). All the parts together have `total`."""
        size = len(self.known.times) + len(self.targets.times)
        seconds = 3e-8 * size**2 + 5e-11 * size**3
        seconds = seconds if len(self.targets.times) else np.inf  # Copies need no kernel.
        runs = Runs(draws, run_length(total, size + len(self.position), seconds))
        stack = functools.partial(runs.stack, key=key)
        return runs.unpadded(map_over_devices(_draw_run, self, stack, len(runs)))


def plan_small(kriging: Kriging) -> Small | None:
    source, known, new, _, exact, covariates = kriging
    count, times = len(known.times), np.append(known.times, new.times)
    most = MAX_POINTS * (2 if np.ptp(times) and find_calendar(times) is None else 1)
    if count > most and not exact:
        return None
    pool = known.join(new) if exact else new
    first, point = distinct_rows(np.column_stack(pool))
    targets = pool.take(first[count:] if exact else first)
    if len(targets.times) and count + len(targets.times) > most:
        return None
    return Small(source, known, targets, point[count:] if exact else count + point, covariates)


def _draw_run(small: Small, run: Run) -> jax.Array:
    source, known, targets, position, covariates = small
    kernels, weights, noise, values = source.readings(run.parameters, run.columns)
    points = jnp.repeat(values[:, None], len(kernels), axis=1)
    if len(targets.times):
        solver = Dense(kernels, known, weights, noise)
        points = jnp.concatenate([points, condition(solver, targets, values, run.key)])
    return add_up(points[position], source.processes(run.parameters, covariates)[1])
