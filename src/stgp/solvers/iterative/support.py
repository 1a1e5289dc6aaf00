"""Condition a field on its readings, at the cells of a frame."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from stgp.kernels import Kernel
from stgp.solvers.interface import condition
from stgp.solvers.iterative.bases import Basis
from stgp.solvers.iterative.blocks import Blocks, plan_blocks
from stgp.solvers.iterative.frame import Frame
from stgp.solvers.iterative.processes import NEIGHBORS, Spectral, Waves, WavesPlan
from stgp.solvers.iterative.products import Held
from stgp.solvers.iterative.solver import (
    Iterative,
    Preconditioner,
    Prior,
    Product,
    Readings,
    Sampling,
)
from stgp.solvers.iterative.tables import isotropic_terms
from stgp.solvers.points import Points, distinct_rows, measure
from stgp.solvers.vecchia.neighbors import speed_of

_READING_NEIGHBORS = 64  # Of a Vecchia block of the preconditioner.
_RESIDUAL = 0.03  # That a draw's solve leaves, in the noise's sds: a root mean square.
_BROAD_RESIDUAL = 0.5  # Its norm, if it lies in a few broad patterns and widens areas' intervals.
_MAX_WAVES = 60_000  # The most places that `Waves` is used for.
_HELD_BYTES = 750e6  # On each device. Vecchia in its place widens the intervals of long means.
# With this share of noise, single precision is accurate enough, and takes a quarter of the time.
_SINGLE_PRECISION = 1e-4


class Support(eqx.Module):
    """All that conditioning on a frame needs, apart from the parameters."""

    blocks: Blocks  # Of the nodes.
    basis: Basis
    cell: np.ndarray  # Of each reading, among slots by padded times.
    cells: np.ndarray  # (nodes, ticks): likewise.
    waves: WavesPlan | None
    dtype: DTypeLike = eqx.field(static=True)  # Of the products and the draws.

    def __init__(self, frame: Frame, known: Points, guide: Kernel | None, noise: float) -> None:
        """`noise` is the least share of a reading's variance that is noise."""
        self.dtype = np.float32 if noise > _SINGLE_PRECISION else np.float64
        node, moment, nodes = frame.locate(known)
        self.blocks = plan_blocks(nodes, frame.speed, NEIGHBORS)
        self.basis, ticks = frame.basis(frame.ticks, nodes, guide)
        moments = np.searchsorted(ticks, frame.ticks)
        self.cells = self.blocks.slots()[:, None] * self.basis.times + moments
        self.cell, self.waves = self.cells[node, moment], None
        few = len(distinct_rows(nodes.coords)[0]) <= _MAX_WAVES
        if frame.series and few and guide is not None and isotropic_terms(guide):
            self.waves = WavesPlan(self.blocks.points, guide, measure(known).step / 16)

    def draw(
        self,
        readings: Readings,
        center: jax.Array,
        preconditioner: Preconditioner,
        spread: jax.Array,
        key: jax.Array,
    ) -> jax.Array:
        """Draw the processes (nodes, ticks, processes, k).

        `center` (n, 1) is near the mean of the readings' columns. See `Sampling` for the `spread`.
        """
        products, priors = self._processes(readings.kernels)
        tolerance = _RESIDUAL * len(self.cell) ** 0.5
        if preconditioner.misses_intercept:  # Then broad patterns are the last that it solves for.
            tolerance = min(tolerance, _BROAD_RESIDUAL)
        solver = Iterative(products, readings, preconditioner, tolerance)
        sampling = Sampling(solver, priors, jnp.asarray(self.cell), jnp.append(0.0, spread))
        # What a solve leaves undone would bias the draws. For their differences from the centre it
        # averages out, and for the centre itself it is the same in all, and can be corrected.
        columns = jnp.hstack([center, readings.values - center])
        drawn = condition(sampling, jnp.ravel(self.cells), columns, key)
        drawn = (drawn[..., :1] + drawn[..., 1:]).astype(self.dtype)
        return drawn.reshape(*self.cells.shape, *drawn.shape[1:])

    def _processes(
        self, kernels: Sequence[Kernel]
    ) -> tuple[Sequence[Product[jax.Array]], Sequence[Prior]]:
        blocks, cell, dtype = self.blocks, self.cell, self.dtype
        waves = None if self.waves is None else [Waves(own, self.waves) for own in kernels]
        size = len(kernels) * len(blocks.point) * len(cell) * np.dtype(dtype).itemsize
        if waves and size <= _HELD_BYTES:
            return [Held(own, blocks.points, cell, dtype) for own in kernels], waves
        spectral = [Spectral(own, blocks, self.basis, cell, dtype) for own in kernels]
        return spectral, waves or spectral


def order_readings(known: Points, guide: Kernel | None) -> Blocks:
    return plan_blocks(known, 0.0 if guide is None else speed_of(known, guide), _READING_NEIGHBORS)
