"""Continue a field from the cells of a frame to any further places, at the times they need."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.iterative.bases import Basis, Single
from stgp.solvers.iterative.blocks import Blocks, padded, plan_blocks
from stgp.solvers.iterative.factors import extend
from stgp.solvers.iterative.frame import Frame
from stgp.solvers.iterative.processes import NEIGHBORS
from stgp.solvers.points import Points
from stgp.solvers.vecchia.chunks import gather


class Extension(eqx.Module):
    """Where some rows lie, among a frame's cells and those of their own places."""

    blocks: Blocks | None  # None if all the rows lie on the frame.
    basis: Basis
    moments: np.ndarray  # Of the frame: the basis's, and then those of the rows that lie on it.
    cell: np.ndarray  # Of each row, with padding.

    def __init__(self, frame: Frame, new: Points, guide: Kernel | None) -> None:
        (node, moment, nodes), known = frame.locate(new), len(frame.nodes.times)
        off, cell = node >= known, np.empty(len(node), np.int32)
        drawn, among_drawn = np.unique(moment[off], return_inverse=True)
        copied, among_copied = np.unique(moment[~off], return_inverse=True)
        cell[~off] = node[~off] * len(copied) + among_copied
        self.blocks, self.basis = None, Single()
        if off.any():
            self.blocks = plan_blocks(nodes, frame.speed, NEIGHBORS, known)
            self.basis, ticks = frame.basis(frame.ticks[drawn], nodes, guide)
            slot, own = self.blocks.slots()[node[off]], np.searchsorted(ticks, frame.ticks[drawn])
            cell[off] = known * len(copied) + slot * self.basis.times + own[among_drawn]
            drawn = np.resize(frame.nearest(ticks), self.basis.times)
        self.moments, self.cell = np.append(drawn, copied), padded(cell)

    @property
    def size(self) -> int:
        """About how many values a draw of one process holds."""
        return len(self.cell) if self.blocks is None else len(self.blocks.point) * self.basis.times

    def draw(
        self, kernels: Sequence[Kernel], known: jax.Array, spread: jax.Array, key: jax.Array
    ) -> jax.Array:
        """Draw (rows, processes, k), given the frame's (nodes, `moments`, processes, k)."""
        times, count = 0 if self.blocks is None else self.basis.times, known.shape[3]
        results = []
        for number, kernel in enumerate(kernels):
            cells = known[:, times:, number].reshape(-1, count)
            if (blocks := self.blocks) is not None:
                basis, spectrum = self.basis, self.basis.spectrum(kernel)
                coefficients = extend(
                    blocks,
                    spectrum.matrices(blocks.points),
                    basis.band,
                    basis.analyze(spectrum.vectors, known[:, :times, number]),
                    spectrum.scale_columns(spread),
                    jax.random.fold_in(key, number),
                )
                series = basis.synthesize(spectrum.vectors, coefficients)
                cells = jnp.vstack([cells, series.reshape(-1, count)])
            results.append(gather(cells, self.cell))
        return jnp.stack(results, axis=1)
