"""Draw a Gaussian process at new points, once for each draw of a posterior."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from stgp.kernels import Kernel
from stgp.kernels.mixture import expand
from stgp.models.runs import Center, Draws, Run, Runs, Values, center_of, run_length
from stgp.solvers.dense import Dense
from stgp.solvers.devices import map_over_devices
from stgp.solvers.interface import condition
from stgp.solvers.iterative.blocks import Blocks, padded
from stgp.solvers.iterative.calendar import Calendar, find_calendar
from stgp.solvers.iterative.extension import Extension
from stgp.solvers.iterative.mean import Mean, OnCalendar, plan_mean
from stgp.solvers.iterative.solver import Readings
from stgp.solvers.iterative.support import (
    Frame,
    Support,
    choose_frame,
    order_readings,
    relevant_readings,
)
from stgp.solvers.iterative.tables import isotropic_terms
from stgp.solvers.points import Points, distinct_rows

Given = Callable[[Values], tuple[Kernel, jax.Array | float, jax.Array]]
"""A pytree that maps one draw to the kernel, the nugget and the values at the known points."""

_DENSE = 1000  # Known and new points, up to which the dense solver is the faster.
_SHARED_CELLS = 80_000_000


class Source(NamedTuple):
    """What is known of a field in each draw."""

    given: Given
    covariates: np.ndarray | None = None  # Of the known points, if the kernel depends on any.

    def readings(self, parameters: Values, columns: Values) -> Readings:
        """The `columns` hold several draws, which all take the kernel of the `parameters`."""
        kernel, nugget, _ = self.given(parameters)
        values = jax.vmap(lambda draw: self.given(draw)[2], out_axes=1)(columns)
        kernels, weights = _expanded(kernel, self.covariates, len(values))
        return Readings(kernels, weights, jnp.broadcast_to(nugget, len(values)), values)


def _expanded(
    kernel: Kernel, covariates: np.ndarray | None, count: int
) -> tuple[list[Kernel], jax.Array]:
    return ([kernel], jnp.ones((count, 1))) if covariates is None else expand(kernel, covariates)


class Anchors(NamedTuple):
    """Draws on a frame, from which all the chunks of a prediction continue."""

    frame: Frame
    values: np.ndarray  # (1 + draws, nodes, ticks, processes). The first is the centre's mean.
    mean: Mean | None

    def take(self, part: slice, times: np.ndarray) -> "Anchors":
        """Keep some of the draws, at these times."""
        assert self.frame.calendar is not None
        ticks, draws = self.frame.calendar.ticks(times), np.arange(len(self.values))
        start, stop = self.frame.nearest(
            np.array([ticks.min(), ticks.max()]) + np.ptp(ticks) * np.array([-0.6, 0.6])
        )
        values, frame = (
            self.values[:, :, start : stop + 1],
            self.frame._replace(ticks=self.frame.ticks[start : stop + 1]),
        )
        return Anchors(
            frame,
            values
            if len(draws[1:][part]) == len(draws) - 1
            else values[np.append(0, draws[1:][part])],
            self.mean,
        )


class FieldDraws:
    """Joint draws at `new` points, given values at `known` ones, which may be `exact`.

    A small problem is solved densely. A large one is conditioned on a frame, under an approximate
    covariance, and continued from there to the other points. What that approximation does to the
    mean is found once, at the centre of the posterior, and taken out of all the draws.

    The `guide` is a typical kernel, or None for a spatial field. `covariates` are the new points'.
    """

    def __init__(
        self,
        source: Source,
        known: Points,
        new: Points,
        guide: Kernel | None,
        draws: Draws,
        *,
        exact: bool,
        covariates: np.ndarray | None = None,
    ) -> None:
        if guide is None or guide.constant_in_time:  # All the rows at one place are one point.
            known, new = (Points(p.coords, np.zeros_like(p.times)) for p in (known, new))
            guide = None
        self._source, self._known, self._new, self._guide = source, known, new, guide
        self._exact, self._covariates, self._draws = exact, covariates, draws
        self._extension: Extension | None = None
        self._correction: np.ndarray | None = None

    def draw(
        self,
        draws: Draws,
        key: jax.Array,
        tick: Callable[[int], object] = lambda count: None,
        anchors: Anchors | None = None,
    ) -> np.ndarray:
        """Return the noiseless field (draws, rows), for any of the draws that it was made with."""
        result = np.empty((len(draws["coefficients"]), len(self._new.times)))
        with threadpool_limits(1, "blas"):
            if anchors is None and self._dense is not None:
                parts = self._draw_densely(draws, key)
            else:
                parts = self._draw_iteratively(draws, key, anchors)
            done = 0
            for part in parts:
                result[done : done + len(part)] = part
                done += len(part)
                tick(len(part))
        return result

    def anchors(self, key: jax.Array) -> Anchors | None:
        """Draw a network's series for chunks to share, unless they would take too much memory."""
        count = len(self._draws["coefficients"])
        frame = choose_frame(
            self._near, self._new, self._guide, self._calendar, exact=self._exact, chunked=True
        )
        cells = len(frame.nodes.times) * len(frame.ticks)
        if frame.calendar is None or count * cells > _SHARED_CELLS:
            return None
        self._frame = frame
        runs = Runs(self._draws, run_length(count, *self._cost()), self._center)
        with threadpool_limits(1, "blas"):
            values = None
            for items, drawn in zip(runs.items, self._draw_frame(runs, key), strict=True):
                values = np.empty((1 + count, *drawn.shape[:3])) if values is None else values
                values[items[::-1]] = np.moveaxis(drawn, 3, 0)[::-1]
            assert values is not None
            return Anchors(frame, values, self._exact_mean())

    @functools.cached_property
    def _center(self) -> Center:
        return center_of(self._draws)

    @functools.cached_property
    def _dense(self) -> "_Small | None":
        count = len(self._known.times)
        if count > _DENSE:
            return None
        pool = self._known.join(self._new) if self._exact else self._new
        first, point = distinct_rows(np.column_stack(pool))
        targets = pool.take(first[count:] if self._exact else first)
        if count + len(targets.times) > _DENSE:
            return None
        position = point[count:] if self._exact else count + point
        return _Small(self._known, targets, position, self._covariates)

    def _draw_densely(self, draws: Draws, key: jax.Array) -> Iterator[np.ndarray]:
        assert self._dense is not None
        size = len(self._known.times) + len(self._dense.targets.times)
        cells, seconds = size + len(self._new.times), 3e-8 * size**2 + 5e-11 * size**3
        runs = Runs(draws, run_length(len(self._draws["coefficients"]), cells, seconds))
        drawn = map_over_devices(_small, (self._source, self._dense, key), runs.stack, len(runs))
        return runs.unpadded(drawn)

    @functools.cached_property
    def _calendar(self) -> Calendar | None:
        if self._guide is None or not isotropic_terms(self._guide):
            return None
        return find_calendar(np.append(self._known.times, self._new.times))

    @functools.cached_property
    def _relevant(self) -> np.ndarray:
        return relevant_readings(self._known, self._new, self._guide)

    @property
    def _near(self) -> Points:
        return self._known.take(self._relevant)

    @functools.cached_property
    def _frame(self) -> Frame:
        return choose_frame(self._near, self._new, self._guide, self._calendar, exact=self._exact)

    @functools.cached_property
    def _support(self) -> Support | np.ndarray:
        """If exact values fill the frame, this is the place of each cell's among them."""
        frame, (node, moment, _) = self._frame, self._frame.locate(self._near)
        shape = len(frame.nodes.times), len(frame.ticks)
        if self._exact and len(node) == np.prod(shape):
            return np.lexsort((moment, node)).reshape(shape)
        return Support(frame, self._near, self._guide)

    def _cost(self) -> tuple[int, float]:
        """Return the values in a draw on the frame, and the seconds that its factors take."""
        nodes, count = len(self._frame.nodes.times), len(self._relevant)
        seconds = 8e-6 * (count + nodes * (12 if self._frame.speed else 1))
        return 4 * max(nodes * len(self._frame.ticks), count), seconds

    def _draw_frame(self, runs: Runs, key: jax.Array) -> Iterator[np.ndarray]:
        shared = self._source, self._support, self._relevant, jax.random.fold_in(key, 0)
        return map_over_devices(_on_frame, shared, runs.stack, len(runs))

    def _exact_mean(self) -> Mean | None:
        support = self._support
        if self._guide is None and not isinstance(support, Support):
            return None
        layout = plan_mean(self._known, self._new, self._calendar)
        if layout is None:
            return None
        order = (
            support.order
            if isinstance(support, Support) and len(self._relevant) == len(self._known.times)
            else order_readings(self._known, self._guide)
        )
        return _mean(self._source, layout, order, self._center)

    def _draw_iteratively(
        self, draws: Draws, key: jax.Array, anchors: Anchors | None
    ) -> Iterator[np.ndarray]:
        frame = self._frame if anchors is None else anchors.frame
        extension = self._extension = self._extension or Extension(frame, self._new, self._guide)
        cells, seconds = self._cost() if anchors is None else (0, 0.0)
        cost = max(cells, extension.size), seconds + 5e-6 * extension.size
        runs = Runs(draws, run_length(len(self._draws["coefficients"]), *cost), self._center)
        if anchors is None:
            known = self._draw_frame(runs, key)
        else:
            known = (np.moveaxis(anchors.values[items], 0, 3) for items in runs.items)

        def stack(numbers: np.ndarray) -> tuple[Run, np.ndarray]:
            own = {number: next(known)[:, extension.moments] for number in np.unique(numbers)}
            return runs.stack(numbers), np.stack([own[number] for number in numbers])

        covariates = None if self._covariates is None else padded(self._covariates)
        shared = self._source, extension, covariates, jax.random.fold_in(key, 1)
        parts = runs.unpadded(map_over_devices(_at_rows, shared, stack, len(runs)))
        for number, part in enumerate(parts):
            part = part[:, : len(self._new.times)]
            if number == 0:
                if self._correction is None:
                    mean = self._exact_mean() if anchors is None else anchors.mean
                    self._correction = self._correct(part[0], mean, frame)
                part = part[1:]
            yield part + self._correction

    def _correct(self, approximate: np.ndarray, mean: Mean | None, frame: Frame) -> np.ndarray:
        if mean is None:
            return np.zeros_like(approximate)
        exact = mean.at(self._new, frame.calendar or self._calendar)
        if self._covariates is not None:
            exact = exact * _weights(self._source, self._center.parameters, self._covariates)
        return exact.sum(axis=1) - approximate


class _Small(NamedTuple):
    known: Points
    targets: Points
    position: np.ndarray  # Of each row, among the known points followed by the targets.
    covariates: np.ndarray | None


def _small(shared: tuple[Source, _Small, jax.Array], run: Run) -> jax.Array:
    source, (known, targets, position, covariates), key = shared
    kernels, weights, noise, values = source.readings(run.parameters, run.columns)
    solver, key = Dense(kernels, known, weights, noise), jax.random.fold_in(key, run.number)
    drawn = condition(solver, targets, values, key)
    copies = jnp.broadcast_to(values[:, None], (len(values), *drawn.shape[1:]))
    return _weighted(source, run, covariates, jnp.concatenate([copies, drawn])[position])


def _on_frame(
    shared: tuple[Source, Support | jax.Array, jax.Array, jax.Array], run: Run
) -> jax.Array:
    source, support, rows, key = shared
    kernels, *arrays = source.readings(run.parameters, run.columns)
    readings = Readings(kernels, *(array[rows] for array in arrays))
    if not isinstance(support, Support):
        return readings.values[support][:, :, None]
    return support.draw(readings, run.spread, jax.random.fold_in(key, run.number))


def _at_rows(
    shared: tuple[Source, Extension, np.ndarray | None, jax.Array], own: tuple[Run, jax.Array]
) -> jax.Array:
    (source, extension, covariates, key), (run, known) = shared, own
    kernels = _expanded(source.given(run.parameters)[0], covariates, 1)[0]
    drawn = extension.draw(kernels, known, run.spread, jax.random.fold_in(key, run.number))
    return _weighted(source, run, covariates, drawn)


def _weighted(
    source: Source, run: Run, covariates: np.ndarray | None, processes: jax.Array
) -> jax.Array:
    """Add up the processes (rows, processes, k), as (k, rows)."""
    if covariates is not None:
        processes *= _weights(source, run.parameters, covariates)[..., None]
    return processes.sum(axis=1).T


@eqx.filter_jit
def _weights(source: Source, parameters: Values, covariates: np.ndarray) -> jax.Array:
    return expand(source.given(parameters)[0], covariates)[1]


@eqx.filter_jit
def _mean(source: Source, layout: OnCalendar | Points, order: Blocks, center: Center) -> Mean:
    columns = {name: value[None] for name, value in center.mean.items()}
    return Mean(layout, source.readings(center.parameters, columns), order)
