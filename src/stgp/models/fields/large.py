"""Draw a field at many points, or from many readings, by the iterative solver.

It is conditioned on a frame, under an approximate covariance, and continued from there to the
other points. What that approximation does to the mean is found once, at the centre of the
posterior, and taken out of all the draws.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from stgp.models.fields.doubts import warn_of_approximation, warn_of_spread, warn_unsolved
from stgp.models.fields.frames import Anchors, OnFrame
from stgp.models.fields.sharing import Center, Run, Runs, run_length
from stgp.models.fields.source import Kriging, Source, add_up
from stgp.models.keys import derive
from stgp.models.runs import Draws
from stgp.solvers.devices import map_over_devices, quick_jit
from stgp.solvers.iterative.blocks import padded
from stgp.solvers.iterative.calendar import Calendar
from stgp.solvers.iterative.extension import Extension
from stgp.solvers.iterative.mean import Mean
from stgp.solvers.iterative.support import Support


class Large:
    """It keeps its plans and its correction, for the further parts of the draws."""

    def __init__(self, kriging: Kriging, center: Center) -> None:
        self._kriging, self._center = kriging, center
        self._extension: Extension | None = None
        self._correction: np.ndarray | None = None

    @functools.cached_property
    def _own(self) -> OnFrame:
        return OnFrame(self._kriging, self._center)

    def draw(
        self, draws: Draws, total: int, key: jax.Array, anchors: Anchors | None
    ) -> Iterator[np.ndarray]:
        """Yield a few of the draws at a time, (k, rows). All the parts together have `total`."""
        source, _, new, guide, _, covariates = self._kriging
        frame = (anchors or self._own).frame
        extension = self._extension = self._extension or Extension(frame, new, guide)
        cells, seconds = (0, 0.0) if anchors else self._own.cost()
        cost = max(cells, extension.size), seconds + 8e-6 * extension.size
        runs = Runs(draws, run_length(total, *cost), self._center)
        if anchors is None:
            known = self._own.draw(runs, derive(key, -1))
        else:
            known = (np.moveaxis(anchors.values[items], 0, 3) for items in runs.items)

        def stack(numbers: np.ndarray) -> tuple[Run, np.ndarray]:
            own = {number: next(known)[:, extension.moments] for number in np.unique(numbers)}
            return runs.stack(numbers, key), np.stack([own[number] for number in numbers])

        shared = source, extension, None if covariates is None else padded(covariates)
        parts = runs.unpadded(map_over_devices(_draw_run, shared, stack, len(runs)))
        first = next(parts)[:, : len(new.times)]
        if self._correction is None:
            if anchors is None:
                mean, calendar = self._own.exact_mean(), self._own.calendar
            else:
                mean, calendar = anchors.mean, frame.calendar
            self._correction = self._correct(first[0], mean, calendar)
        yield first[1:] + self._correction
        for part in parts:
            yield part[:, : len(new.times)] + self._correction

    def check(self, drawn: np.ndarray) -> None:
        """Warn if the spread of draws (draws, rows) that had no anchors is in doubt."""
        if not self._own.frame.speed or self._correction is None:
            return
        support = self._own.support
        if self._own.frame.series and isinstance(support, Support) and support.waves is None:
            warn_of_approximation("spread")
        else:
            warn_of_spread(self._correction, drawn, self._kriging.new)

    def _correct(
        self, approximate: np.ndarray, mean: Mean | None, calendar: Calendar | None
    ) -> np.ndarray:
        if mean is None:
            return np.zeros_like(approximate)
        if not np.isfinite(mean.solved).all():
            warn_unsolved()
            return np.zeros_like(approximate)
        source, _, new, _, _, covariates = self._kriging
        exact = mean.at(new, calendar)
        if covariates is not None:
            exact = exact * _processes(source, self._center.parameters, covariates)[1]
        return exact.sum(axis=1) - approximate


_processes = quick_jit(Source.processes)


def _draw_run(
    shared: tuple[Source, Extension, np.ndarray | None], own: tuple[Run, jax.Array]
) -> jax.Array:
    (source, extension, covariates), (run, known) = shared, own
    kernels, weights = source.processes(run.parameters, covariates)
    return add_up(extension.draw(kernels, known, jnp.asarray(run.spread), run.key), weights)
