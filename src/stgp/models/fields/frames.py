"""Condition a field on its readings at the cells of a frame, and find its exact mean."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.models.fields.doubts import warn_of_approximation
from stgp.models.fields.sharing import Center, Run, Runs, run_length
from stgp.models.fields.source import Kriging, Source
from stgp.models.runs import Draws
from stgp.solvers.devices import map_over_devices
from stgp.solvers.iterative.bases import MARGIN
from stgp.solvers.iterative.blocks import Blocks
from stgp.solvers.iterative.calendar import find_calendar, fine_calendar
from stgp.solvers.iterative.factors import Preconditioner
from stgp.solvers.iterative.frame import Frame, choose_frame, relevant_readings
from stgp.solvers.iterative.mean import Mean, OnCalendar, plan_mean
from stgp.solvers.iterative.solver import Readings
from stgp.solvers.iterative.support import Support, order_readings
from stgp.solvers.iterative.tables import isotropic_terms
from stgp.solvers.points import Points

_SHARED_CELLS = 80_000_000
_MARGIN = 0.6  # Of a chunk's period: what its circle of time takes in, before and after.


class Anchors(NamedTuple):
    """Draws of a network's series, from which all the chunks of a prediction continue."""

    frame: Frame
    values: np.ndarray  # (1 + draws, nodes, ticks, processes). The first is the centre's mean.
    mean: Mean | None

    def take(self, part: slice, times: np.ndarray) -> "Anchors":
        """Keep some of the draws, around these times."""
        assert self.frame.calendar is not None
        first, last = self.frame.calendar.ticks(np.array([times.min(), times.max()]))
        margin = MARGIN + _MARGIN * (last - first)
        start, stop = self.frame.nearest(np.array([first - margin, last + margin]))
        values, draws = self.values[:, :, start : stop + 1], np.arange(1, len(self.values))
        if len(draws[part]) < len(draws):
            values = values[np.append(0, draws[part])]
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
        return Support(self.frame, near, self._kriging.guide)

    def cost(self) -> tuple[int, float]:
        """Return the values that a draw holds, and the seconds that a kernel's factors take."""
        (nodes, ticks), count = self.frame.shape, len(self._rows)
        if not isinstance(self.support, Support):
            return count, 0.0
        bands = 12 if self.frame.series or ticks > 1 else 1
        return 6 * max(nodes * ticks, count), 8e-6 * nodes * bands + 2e-6 * count

    def draw(self, runs: Runs, key: jax.Array) -> Iterator[np.ndarray]:
        """Yield (nodes, ticks, processes, k) for each run."""
        solved = isinstance(self.support, Support)
        own = (self._own, self._center) if solved else None
        shared = self._kriging.source, self.support, own, self._rows, key
        return map_over_devices(_draw_run, shared, runs.stack, len(runs))

    def anchors(self, draws: Draws, key: jax.Array) -> Anchors | None:
        count = len(draws["coefficients"])
        if self.frame.calendar is None or count * np.prod(self.frame.shape) > _SHARED_CELLS:
            return None
        runs = Runs(draws, run_length(count, *self.cost()), self._center)
        parts = runs.unpadded(np.moveaxis(drawn, 3, 0) for drawn in self.draw(runs, key))
        values = np.empty(0)
        for items, part in zip(runs.items, parts, strict=True):
            values = values if values.size else np.empty((1 + count, *part.shape[1:]))
            values[items[: len(part)]] = part
        return Anchors(self.frame, values, self.exact_mean())

    def exact_mean(self) -> Mean | None:
        """Give none if that would take too long, or if a few exact values make it needless."""
        (source, known, new, guide, *_), support = self._kriging, self.support
        solved = isinstance(support, Support)
        if guide is None and not solved:
            return None
        if (layout := plan_mean(known, new, self.calendar)) is None:
            if self.frame.speed or (self.frame.calendar and self.calendar is None):
                warn_of_approximation("mean")
            return None
        every = np.arange(len(known.times))
        own = self._own if solved and len(self._rows) == len(every) else self._precondition(every)
        return _exact_mean(source, layout, own, self._center)

    @functools.cached_property
    def _own(self) -> Preconditioner:
        return self._precondition(self._rows)

    def _precondition(self, rows: np.ndarray) -> Preconditioner:
        source, known, _, guide, *_ = self._kriging
        return _precondition(source, rows, order_readings(known.take(rows), guide), self._center)


def _draw_run(
    shared: tuple[
        Source, Support | jax.Array, tuple[Preconditioner, Center] | None, jax.Array, jax.Array
    ],
    run: Run,
) -> jax.Array:
    source, support, own, rows, key = shared
    readings = source.readings(run.parameters, run.columns).take(rows)
    if not isinstance(support, Support):
        return readings.values[support][:, :, None]
    assert own is not None
    preconditioner, center = own[0], _at_center(source, own[1]).values[rows]
    spread, key = jnp.asarray(run.spread), jax.random.fold_in(key, run.number)
    return support.draw(readings, center, preconditioner, spread, key)


def _at_center(source: Source, center: Center) -> Readings:
    return source.readings(center.parameters, {k: value[None] for k, value in center.mean.items()})


@eqx.filter_jit
def _precondition(
    source: Source, rows: np.ndarray, order: Blocks, center: Center
) -> Preconditioner:
    return _at_center(source, center).take(jnp.asarray(rows)).preconditioner(order)


@eqx.filter_jit
def _exact_mean(
    source: Source, layout: OnCalendar | Points, preconditioner: Preconditioner, center: Center
) -> Mean:
    return Mean(layout, _at_center(source, center), preconditioner)
