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

from stgp.engine.fields.doubts import warn_of_approximation, warn_of_spread, warn_unsolved
from stgp.engine.fields.frames import Anchors, OnFrame
from stgp.engine.fields.meanwhile import meanwhile
from stgp.engine.fields.sharing import Center, Part, Run, Runs, run_length
from stgp.engine.fields.source import Kriging, Source, add_up
from stgp.engine.keys import derive
from stgp.engine.records import Table
from stgp.engine.runs import Draws, one_draw
from stgp.solvers.compiling import quick_jit
from stgp.solvers.devices import map_over_devices
from stgp.solvers.iterative.blocks import padded
from stgp.solvers.iterative.extension import Extension
from stgp.solvers.iterative.support import Support


class Large:
    """Draws by the iterative solver. Its plans and its correction serve later batches too."""

    def __init__(self, kriging: Kriging, center: Center) -> None:
        self._kriging, self._center = kriging, center
        self._extension: Extension | None = None
        self._correction: np.ndarray | None = None

    @functools.cached_property
    def _own(self) -> OnFrame:
        return OnFrame(self._kriging, self._center)

    def draw(
        self, draws: Draws, total: int, key: jax.Array, anchors: Anchors | None
    ) -> Iterator[Part]:
        """Yield a few of the draws at a time, (k, rows). All the parts together have `total`."""
        source, _, new, guide, _, rows = self._kriging
        frame = (anchors or self._own).frame
        extension = self._extension = self._extension or Extension(frame, new, guide)
        cells, seconds = (0, 0.0) if anchors else self._own.cost()
        cost = max(cells, extension.size), seconds + 8e-6 * extension.size
        center = self._center
        if self._correction is not None:  # Its column only keeps the shapes as they were compiled.
            center = center._replace(parameters=one_draw(draws, 0))
        runs = Runs(draws, run_length(total, *cost), center)
        if anchors is None:
            known = self._own.draw(runs, derive(key, -1))
        else:
            known = (np.moveaxis(anchors.values[items], 0, 3) for items in runs.items)

        def stack(numbers: np.ndarray) -> tuple[Run, np.ndarray]:
            own = {number: next(known)[:, extension.moments] for number in np.unique(numbers)}
            return runs.stack(numbers, key), np.stack([own[number] for number in numbers])

        shared = source, extension, jax.tree.map(padded, rows)
        together = 1 if anchors is None else runs.together(len(new.times))
        results = map_over_devices(_draw_run, shared, stack, len(runs), together)
        parts = runs.numbered(result[:, : len(new.times)] for result in results)
        with meanwhile(lambda: self._exact_mean(anchors), self._correction is None) as exact_mean:
            numbers, first = next(parts)
            yield Part(numbers[1:], first[1:])
            yield from parts
            if self._correction is not None:
                return
            exact = exact_mean()
        if exact is not None and rows is not None:
            exact = exact * _processes(source, self._center.parameters, rows)[1]
        self._correction = 0 * first[0] if exact is None else exact.sum(axis=1) - first[0]

    def correct(self, drawn: np.ndarray, *, anchored: bool) -> None:
        """Move all that `draw` gave to the exact mean, and warn if their spread is in doubt."""
        assert self._correction is not None
        drawn += self._correction
        if anchored or not self._own.frame.speed:
            return
        support = self._own.support
        if self._own.frame.series and isinstance(support, Support) and support.waves is None:
            warn_of_approximation("spread")
        else:
            warn_of_spread(self._correction, drawn, self._kriging.new)

    def _exact_mean(self, anchors: Anchors | None) -> np.ndarray | None:
        """Return (rows, processes), if that can be found."""
        if anchors is None:
            mean, calendar = self._own.exact_mean(), self._own.calendar
        else:
            mean, calendar = anchors.mean, anchors.frame.calendar
        if mean is None:
            return None
        if not np.isfinite(mean.solved).all():
            warn_unsolved()
            return None
        return mean.at(self._kriging.new, calendar)


_processes = quick_jit(Source.processes)


def _draw_run(
    shared: tuple[Source, Extension, Table | None], own: tuple[Run, jax.Array]
) -> jax.Array:
    (source, extension, rows), (run, known) = shared, own
    kernels, weights = source.processes(run.parameters, rows)
    return add_up(extension.draw(kernels, known, jnp.asarray(run.spread), run.key), weights)
