"""Weighted sums of a kernel over lags, read from a table of distances by cubics in their log."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.kernels import Anisotropic, Kernel, Product, Sum
from stgp.kernels.anisotropic import is_directional, warp
from stgp.solvers.vecchia.chunks import gather

_NODES, _STEP = 640, 0.035  # That spans nine powers of ten, and is good to about 1e-8.
_STRETCH = 30  # The most by which anisotropy may lengthen a distance.


class Term(NamedTuple):
    """A kernel that is isotropic once the plane has been warped."""

    kernel: Kernel
    warps: tuple[Anisotropic, ...] = ()


def isotropic_terms(kernel: Kernel) -> list[Term]:
    """Write a kernel as a sum. It is empty for a product of kernels with their own directions."""
    if not is_directional(kernel):
        return [Term(kernel)]
    if isinstance(kernel, Anisotropic):
        return [Term(own, (kernel, *warps)) for own, warps in isotropic_terms(kernel.kernel)]
    assert isinstance(kernel, Sum | Product)
    left, right = isotropic_terms(kernel.left), isotropic_terms(kernel.right)
    if isinstance(kernel, Sum):
        return left + right if left and right else []
    for terms, factor in ((left, kernel.right), (right, kernel.left)):
        if factor.constant_in_space:
            return [Term(Product(own, factor), warps) for own, warps in terms]
    return []


class Table(eqx.Module):
    """Several functions of the offset between two places."""

    warps: tuple[Anisotropic, ...]
    least: jax.Array
    values: jax.Array  # (1 + nodes, functions). The first row is at 0, where a kernel may jump.

    def between(self, one: jax.Array, other: jax.Array) -> jax.Array:
        """Evaluate them for all pairs of places: (one, other, functions)."""
        offsets = [a[:, None] - b for a, b in zip(one.T, other.T, strict=True)]
        for kernel in self.warps:
            offsets = list(warp(kernel, offsets))
        squared = sum(offset**2 for offset in offsets)
        position = jnp.clip(jnp.log(squared / self.least**2) / (2 * _STEP), 1, _NODES - 3)
        piece = position.astype(jnp.int32)
        x, piece = (position - piece)[..., None], jnp.where(squared > 0, piece, 0)
        total = jnp.zeros(())
        for coefficients in self._cubics():
            total = total * x + gather(coefficients, piece)
        return total

    def _cubics(self) -> jax.Array:
        """Return coefficients (4, pieces, functions), the highest power first."""
        through = np.linalg.inv(np.vander(np.arange(-1.0, 3)))
        four = jnp.stack([self.values[1 + shift :][: _NODES - 3] for shift in range(4)])
        at_zero = jnp.zeros_like(four[:, :1]).at[3].set(self.values[:1])
        return jnp.concatenate([at_zero, jnp.tensordot(through, four, 1)], axis=1)


def tabulate(kernel: Kernel, reach: jax.Array, lags: jax.Array) -> list[Table]:
    """Tabulate each term at each lag, for distances up to `reach`."""
    tables = []
    for own, warps in isotropic_terms(kernel):
        least = reach * _STRETCH ** len(warps) * np.exp(-_STEP * (_NODES - 4))
        distances = least * np.append(0.0, np.exp(_STEP * np.arange(_NODES)))
        tables.append(Table(warps, least, own(distances[:, None], lags)))
    return tables


def transformed(table: Table, function: Callable[[jax.Array], jax.Array]) -> Table:
    return Table(table.warps, table.least, function(table.values))


def diameter_of(coords: np.ndarray) -> np.ndarray:
    """Return a bound on the distances between places."""
    return np.asarray(np.linalg.norm(np.ptp(coords, axis=0)) or 1.0)
