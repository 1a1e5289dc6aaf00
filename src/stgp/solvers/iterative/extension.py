"""Continue a field from the cells of a frame to any further places, at the times they need."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Kernel
from stgp.solvers.iterative.bases import Basis, Filtered, Single, filter_basis, is_sparse
from stgp.solvers.iterative.blocks import Blocks, padded, plan_blocks
from stgp.solvers.iterative.factors import extend
from stgp.solvers.iterative.frame import Frame
from stgp.solvers.iterative.processes import NEIGHBORS
from stgp.solvers.iterative.tables import diameter_of
from stgp.solvers.points import Points
from stgp.solvers.vecchia.chunks import gather
from stgp.solvers.white_noise import subkey

_MANY, _FEWER = 20_000, 64  # Among so many places, Vecchia blocks have fewer neighbours.


class Extension(eqx.Module):
    """Where some rows lie, among a frame's cells and those of their own places."""

    blocks: Blocks | None  # None if all the rows lie on the frame.
    basis: Basis
    moments: np.ndarray  # Of the frame: the basis's, and then those of the rows that lie on it.
    cell: np.ndarray  # Of each row, with padding.
    given: int = eqx.field(static=True)  # The moments that the basis takes.

    def __init__(self, frame: Frame, new: Points, guide: Kernel | None) -> None:
        (node, moment, nodes), known = frame.locate(new), len(frame.nodes.times)
        off, cell = node >= known, np.empty(len(node), np.int32)
        drawn, among_drawn = np.unique(moment[off], return_inverse=True)
        copied, among_copied = np.unique(moment[~off], return_inverse=True)
        cell[~off] = node[~off] * len(copied) + among_copied
        self.blocks, self.basis = None, Single()
        if off.any():
            neighbors = NEIGHBORS if len(nodes.times) < _MANY else _FEWER
            self.blocks = plan_blocks(nodes, frame.speed, neighbors, known)
            self.basis, own, ticks = _choose(frame, frame.ticks[drawn], nodes, guide)
            slot = self.blocks.slots()[node[off]]
            cell[off] = known * len(copied) + slot * self.basis.times + own[among_drawn]
            drawn = frame.nearest(ticks)
        self.given = len(drawn)
        self.moments, self.cell = np.append(drawn, copied), padded(cell)

    @property
    def size(self) -> int:
        """About how many values a draw of one process holds."""
        if self.blocks is None:
            return len(self.cell)
        bands = len(self.basis.band) if isinstance(self.basis, Filtered) else 1
        return len(self.blocks.point) * self.basis.times * bands

    def draw(
        self, kernels: Sequence[Kernel], known: jax.Array, spread: jax.Array, key: jax.Array
    ) -> jax.Array:
        """Draw (rows, processes, k), given the frame's (nodes, `moments`, processes, k)."""
        times, count = self.given, known.shape[3]
        results = []
        for number, kernel in enumerate(kernels):
            cells = known[:, times:, number].reshape(-1, count)
            if (blocks := self.blocks) is not None:
                basis, spectrum = self.basis, self.basis.spectrum(kernel)
                coefficients = extend(
                    blocks,
                    spectrum.matrices(blocks.points),
                    basis.band,
                    basis.analyze(spectrum.vectors, known[:, :times, number].astype(jnp.float32)),
                    spectrum.scale_columns(spread),
                    subkey(key, number),
                )
                series = basis.synthesize(spectrum.vectors, coefficients)
                cells = jnp.vstack([cells, series.reshape(-1, count)])
            results.append(gather(cells, self.cell))
        return jnp.stack(results, axis=1)


def _choose(
    frame: Frame, wanted: np.ndarray, nodes: Points, guide: Kernel | None
) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Return a basis, where the wanted ticks lie among its times, and the ticks that it takes."""
    if frame.calendar is not None and guide is not None and not is_sparse(frame.ticks):
        reach, places = diameter_of(nodes.coords), len(nodes.times)
        if found := filter_basis(wanted, frame.calendar.step, reach, guide, places):
            return found[0], np.arange(len(wanted)), found[1]
    basis, ticks = frame.basis(wanted, nodes, guide)
    return basis, np.searchsorted(ticks, wanted), np.resize(ticks, basis.times)
