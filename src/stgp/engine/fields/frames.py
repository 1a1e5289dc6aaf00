"""Condition a field on its readings at the cells of a frame, and find its exact mean."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stgp._runtime import release_memory, to_host
from stgp.engine.fields.doubts import warn_of_approximation, warn_of_many_places
from stgp.engine.fields.meanwhile import meanwhile
from stgp.engine.fields.sharing import Center, Run, Runs, run_length
from stgp.engine.fields.source import Kriging, Source
from stgp.engine.runs import Draws
from stgp.solvers.compiling import quick_jit
from stgp.solvers.devices import map_over_devices
from stgp.solvers.iterative.bases import MARGIN
from stgp.solvers.iterative.calendar import find_calendar, fine_calendar
from stgp.solvers.iterative.frame import Frame, choose_frame, relevant_readings
from stgp.solvers.iterative.kalman import Smoother, plan_smoother
from stgp.solvers.iterative.mean import MAX_STATIONS, Mean, plan_mean
from stgp.solvers.iterative.solver import Preconditioner, Readings
from stgp.solvers.iterative.support import Support, order_readings
from stgp.solvers.iterative.tables import isotropic_terms

_SHARED_CELLS = 80_000_000
_MARGIN = 0.6  # Of a chunk's period: what its circle of time takes in, before and after.


class Anchors(NamedTuple):
    """Draws of a network's series, from which all the chunks of a prediction continue."""

    frame: Frame
    values: np.ndarray  # (1 + draws, nodes, ticks, processes). The first is the centre's mean.
    mean: Mean | None

    def take(self, part: np.ndarray, times: np.ndarray) -> "Anchors":
        """Keep some of the draws, around these times."""
        assert self.frame.calendar is not None
        first, last = self.frame.calendar.ticks(np.array([times.min(), times.max()]))
        margin = MARGIN + _MARGIN * (last - first)
        start, stop = self.frame.nearest(np.array([first - margin, last + margin]))
        values = self.values[:, :, start : stop + 1]
        if 1 + len(part) < len(values):
            values = values[np.append(0, 1 + part)]
        frame = self.frame._replace(ticks=self.frame.ticks[start : stop + 1])
        return Anchors(frame, values, self.mean)


class OnFrame:
    """If the new points are to be `chunked`, this serves all the chunks."""

    def __init__(self, kriging: Kriging, center: Center, *, chunked: bool = False) -> None:
        self._center = center
        _, known, new, guide, exact, _ = self._kriging = kriging
        times, calendar = np.append(known.times, new.times), None
        if guide is not None and np.ptp(times) and isotropic_terms(guide):
            calendar = find_calendar(times) or (None if exact else fine_calendar(times, guide))
        self.calendar = None if calendar is None or calendar.rounds else calendar
        self._rows = relevant_readings(known, new, guide)
        near = known.take(self._rows)
        self.frame = choose_frame(near, new, guide, calendar, exact=exact, chunked=chunked)

    @functools.cached_property
    def support(self) -> Support | np.ndarray:
        """If exact values fill the frame, this is the place of each cell's among them."""
        near, shape = self._kriging.known.take(self._rows), self.frame.shape
        if self._kriging.exact and len(near.times) == np.prod(shape):
            node, moment, _ = self.frame.locate(near)
            return np.lexsort((moment, node)).reshape(shape)
        return Support(self.frame, near, self._kriging.guide, float(self._central.least_noise))

    def cost(self) -> tuple[int, float]:
        """Return the values that a draw holds, and the seconds that a kernel's factors take."""
        (nodes, ticks), count = self.frame.shape, len(self._rows)
        if not isinstance(self.support, Support):
            return count, 0.0
        bands = 12 if self.frame.series or ticks > 1 else 1
        return 4 * max(nodes * ticks, count), 8e-6 * nodes * bands + 2e-6 * count

    def draw(self, runs: Runs, key: jax.Array) -> Iterator[np.ndarray]:
        """Yield (nodes, ticks, processes, k) for each run."""
        solved = isinstance(self.support, Support)
        own = (self._own, self._central.readings.values) if solved else None
        shared = self._kriging.source, self.support, own, self._rows
        stack = functools.partial(runs.stack, key=key)
        # Only the smoother's solves are so short that touching new memory counts.
        short = solved and isinstance(self._own, Smoother)
        together = runs.together(math.prod(self.frame.shape)) if short else 1
        return map_over_devices(_draw_run, shared, stack, len(runs), together)

    def anchors(self, draws: Draws, key: jax.Array) -> Anchors | None:
        count = len(draws["coefficients"])
        if self.frame.calendar is None or count * np.prod(self.frame.shape) > _SHARED_CELLS:
            return None
        runs = Runs(draws, run_length(count, *self.cost()), self._center)
        parts = runs.numbered(np.moveaxis(drawn, 3, 0) for drawn in self.draw(runs, key))
        values = np.empty(0)
        release_memory()  # What planning a large table used.
        with meanwhile(self.exact_mean) as exact_mean:
            for numbers, part in parts:
                if not values.size:
                    values = np.empty((1 + count, *part.shape[1:]), part.dtype)
                values[1 + numbers] = part
            return Anchors(self.frame, values, exact_mean())

    def exact_mean(self) -> Mean | None:
        """Solve for the exact mean, unless that takes too long or the dense solver gives it."""
        (source, known, new, *_), support = self._kriging, self.support
        solved = isinstance(support, Support)
        if source.blank:
            return None
        if (layout := plan_mean(known, new, self.calendar)) is None:
            if self.frame.speed or (self.frame.calendar and self.calendar is None):
                warn_of_approximation("mean")
            elif self.frame.calendar is None or self.frame.shape[0] > MAX_STATIONS:
                warn_of_many_places()
            return None
        every = np.arange(len(known.times))
        own = self._own if solved and len(self._rows) == len(every) else self._precondition(every)
        return _exact_mean(layout, self._central.readings, own)

    @functools.cached_property
    def _own(self) -> Preconditioner:
        return self._precondition(self._rows)

    @functools.cached_property
    def _central(self) -> "_Central":
        return to_host(_at_center(self._kriging.source, self._center))

    def _precondition(self, rows: np.ndarray) -> Preconditioner:
        _, known, _, guide, _, weighted = self._kriging
        known, readings, smoother = known.take(rows), self._central.readings.take(rows), None
        if self.calendar is not None and weighted is None:
            noise = np.asarray(readings.noise)
            smoother = plan_smoother(readings.kernels[0], noise, known, self.calendar)
        return smoother or _whitening(readings, order_readings(known, guide))


def _draw_run(
    shared: tuple[Source, Support | jax.Array, tuple[Preconditioner, jax.Array] | None, jax.Array],
    run: Run,
) -> jax.Array:
    source, support, own, rows = shared
    readings = source.readings(run.parameters, run.columns).take(rows)
    if not isinstance(support, Support):
        return readings.values[support][:, :, None]
    assert own is not None
    preconditioner, center = own
    return support.draw(readings, center[rows], preconditioner, jnp.asarray(run.spread), run.key)


class _Central(NamedTuple):
    readings: Readings  # At the centre of the posterior.
    least_noise: jax.Array  # As a share of a reading's variance.


@quick_jit
def _at_center(source: Source, center: Center) -> _Central:
    mean = {name: value[None] for name, value in center.mean.items()}
    readings = source.readings(center.parameters, mean)
    noise = readings.floored_noise
    return _Central(readings._replace(noise=noise), jnp.min(noise / (noise + readings.variance)))


_whitening, _exact_mean = quick_jit(Readings.whitening), quick_jit(Mean)
