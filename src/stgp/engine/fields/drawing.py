"""The one way in which models draw a field that has a general kernel."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from stgp.engine.fields.frames import Anchors, OnFrame
from stgp.engine.fields.large import Large
from stgp.engine.fields.sharing import Center, center_of
from stgp.engine.fields.small import Small, plan_small
from stgp.engine.fields.source import Kriging
from stgp.engine.runs import Draws
from stgp.solvers.iterative.frame import FEW_EXACT
from stgp.solvers.points import Points


class FieldDraws:
    """Joint draws at the new points, one for each of a posterior's `draws`."""

    def __init__(self, kriging: Kriging, draws: Draws) -> None:
        if kriging.guide is None or kriging.guide.constant_in_time:
            known, new = (Points(p.coords, 0.0 * p.times) for p in (kriging.known, kriging.new))
            kriging = kriging._replace(known=known, new=new, guide=None)
        self._whole, self._draws = kriging, draws

    def draw(
        self,
        draws: Draws,
        key: jax.Array,
        tick: Callable[[int], object] = lambda count: None,
        anchors: Anchors | None = None,
    ) -> np.ndarray:
        """Return the noiseless field (draws, rows), for all of the draws or a part."""
        result = np.empty((len(draws["coefficients"]), len(self._kriging.new.times)))
        total = len(self._draws["coefficients"])
        small = self._small if anchors is None else None
        with threadpool_limits(1, "blas"):
            if small is None:
                parts = self._large.draw(draws, total, key, anchors)
            else:
                parts = small.draw(draws, total, key)
            for numbers, part in parts:
                result[numbers] = part
                tick(len(part))
        if small is None:
            self._large.correct(result, anchored=anchors is not None)
        if self._means is not None:
            with threadpool_limits(1, "blas"):
                for numbers, means in self._means.means(draws, total, key):
                    result[numbers] += means
        return result

    def anchors(self, key: jax.Array) -> Anchors | None:
        """Draw what chunks of the new points can share: a network's series, if they fit."""
        if self._whole.guide is None:
            return None
        with threadpool_limits(1, "blas"):
            return OnFrame(self._kriging, self._center, chunked=True).anchors(self._draws, key)

    @functools.cached_property
    def _means(self) -> Small | None:
        """What gives the draws' means by the dense solver, for a field in space at few places.

        Those tell little of its kernel, so each draw has its own if that is cheap. Exact values
        need it in any case: the iterative solver continues them from their neighbours alone.
        """
        whole = self._whole
        if whole.guide is not None or len(whole.known.times) > FEW_EXACT:
            return None
        if (small := plan_small(whole)) is not None:
            return small if small.shares_kernels and small.has_own_means else None
        small = Small.of(whole)
        return small if whole.exact or small.has_own_means else None

    @functools.cached_property
    def _kriging(self) -> Kriging:
        """What is left for the draws that share kernels."""
        source = self._whole.source._replace(blank=self._means is not None)
        return self._whole._replace(source=source)

    @functools.cached_property
    def _center(self) -> Center:
        return center_of(self._draws)

    @functools.cached_property
    def _small(self) -> Small | None:
        return plan_small(self._kriging)

    @functools.cached_property
    def _large(self) -> Large:
        return Large(self._kriging, self._center)
