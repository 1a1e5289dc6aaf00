"""Readings that are weighted sums, over one or several days, of fields that are tapered in time.

Sorted by the middles of their periods, readings far apart in that order are independent. So their
covariance is block tridiagonal, with blocks as wide as the longest readings make necessary.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stgp.kernels import Kernel, Product, TemporalTaper
from stgp.solvers.dense import JITTER, sum_rows
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.native import apply_band, factor_band, unless_differentiated
from stgp.solvers.network.plan import NetworkPlan, network_plan
from stgp.solvers.network.separable import Separable, separate
from stgp.solvers.network.tridiagonal import Tridiagonal

_LEAST_BLOCK = 16
_FEW_VECTORS = 8  # The core takes them one by one. For more, products of matrices are faster.
_MAX_BYTES = 8e9
_BYTES_PER_PAIR, _BYTES_PER_ENTRY = 120, 200  # Roughly, in a gradient.


class BandedPlan(eqx.Module):
    """Which rows make up each reading, and where their covariances lie in a banded matrix.

    Users do not create one directly: `banded_plan` returns it. It is a pytree of arrays, so pass it
    to compiled functions as an argument.

    Attributes
    ----------
    blocks : int
        The number of matrix blocks along the diagonal of the block-tridiagonal covariance.
    """

    network: NetworkPlan
    reading: jax.Array  # Of each row.
    position: jax.Array  # Of each reading, in the band.
    # (4, pairs): two rows, their entry in the table, and their cell in the matrix blocks.
    pairs: jax.Array
    distances: jax.Array  # The table is these by the lags 0, 1, and so on.
    lags: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @property
    def blocks(self) -> int:
        return -(-len(self.position) // self.width)

    def to_blocks(self, columns: jax.Array) -> jax.Array:
        """Sort the readings' values into the band's order, and cut them up by matrix block.

        Parameters
        ----------
        columns : jax.Array of shape (readings, q)
            Columns with a value for each reading.

        Returns
        -------
        jax.Array of shape (blocks, q, width)
            The same values, padded with zeros to fill the last block.
        """
        padded = jnp.zeros((self.blocks * self.width, columns.shape[1]))
        return padded.at[self.position].set(columns).reshape(self.blocks, self.width, -1).mT

    def from_blocks(self, vectors: jax.Array) -> jax.Array:
        """Undo `to_blocks`.

        Parameters
        ----------
        vectors : jax.Array of shape (blocks, q, width)
            Values in the band's order.

        Returns
        -------
        jax.Array of shape (readings, q)
            The same values in the readings' order, without the padding.
        """
        return vectors.mT.reshape(-1, vectors.shape[1])[self.position]


def whole_times(times: ArrayLike) -> np.ndarray:
    if (bad := np.flatnonzero(np.asarray(times) % 1)).size:
        raise ValueError(f"times must be whole numbers, but are not in rows {bad[:8].tolist()}.")
    return np.asarray(times).astype(int)


def banded_plan(
    coords: ArrayLike, times: ArrayLike, reach: float, *, reading: ArrayLike | None = None
) -> BandedPlan:
    """Lay out readings that may each span several days, for an exact banded distribution.

    A reading has one row for each place and time that it covers. Long readings widen the band.

    Parameters
    ----------
    coords : array_like of shape (rows, dimension)
        Each row's Cartesian coordinates. `stgp.data.lonlat_to_km` makes them from degrees.
    times : array_like of shape (rows,)
        Each row's time, as a whole number.
    reach : float
        The `reach` of the kernel's `stgp.kernels.TemporalTaper`, in the units of `times`.
    reading : array_like of int of shape (rows,), default None
        The number of the reading that each row adds to, from 0 and without gaps. By default each
        row is a reading.

    Returns
    -------
    BandedPlan
        The plan, for `stgp.distributions.Banded`.

    Raises
    ------
    ValueError
        If an array has the wrong shape, a value is not finite, a time is not a whole number,
        `reach` is not positive, or `reading` has gaps. Also if there are more than 2,000 places, or
        a gradient would need over 8 GB.
    """
    network, lags = network_plan(coords, times), math.ceil(TemporalTaper(reach).reach)
    times, site = whole_times(times), np.asarray(network.site, np.int64)
    reading = np.arange(len(times)) if reading is None else np.asarray(reading)
    labels = np.unique(reading)
    if (
        reading.shape != times.shape
        or reading.dtype.kind not in "iu"
        or labels[0]
        or labels[-1] >= len(labels)
    ):
        raise ValueError(f"reading must hold {len(times)} whole numbers, from 0 and without gaps.")
    first, last = np.full(len(labels), times.max()), np.full(len(labels), times.min())
    np.minimum.at(first, reading, times)
    np.maximum.at(last, reading, times)
    position = np.argsort(np.argsort(first + last, kind="stable"))

    order = np.argsort(times, kind="stable")
    partners = np.searchsorted(times[order], times[order] + lags) - np.arange(len(order))
    _refuse_large(_BYTES_PER_PAIR * partners.sum())
    one = np.repeat(np.arange(len(order)), partners)
    other = one + np.arange(len(one)) - np.repeat(np.cumsum(partners) - partners, partners)
    one, other = order[one], order[other]
    earlier, later = np.sort(position[reading[[one, other]]], axis=0)
    farthest = np.arange(len(labels))
    np.maximum.at(farthest, earlier, later)
    width = max(min(_LEAST_BLOCK, len(labels)), int(np.max(farthest - np.arange(len(labels)))) // 2)
    while np.any(farthest // width - np.arange(len(labels)) // width > 1):
        width += 1
    _refuse_large(_BYTES_PER_PAIR * len(one) + _BYTES_PER_ENTRY * width * len(labels))

    block = later // width
    cell = (
        (2 * block + (earlier // width < block)) * width + later % width
    ) * width + earlier % width
    low, high = np.sort(site[[one, other]], axis=0)
    keys, entry = np.unique(low * len(network.sites) + high, return_inverse=True)
    ends = np.asarray(network.sites)[np.array(np.divmod(keys, len(network.sites)))]
    pairs = np.array([one, other, entry * lags + times[other] - times[one], cell], np.int32)
    return BandedPlan(
        network=network,
        reading=jnp.asarray(reading),
        position=jnp.asarray(position),
        pairs=jnp.asarray(pairs),
        distances=jnp.asarray(np.linalg.norm(ends[0] - ends[1], axis=1)),
        lags=lags,
        width=width,
    )


def _refuse_large(needed: float) -> None:
    if needed > _MAX_BYTES:
        raise ValueError(
            f"So many readings overlap in time that the solver would need {needed / 1e9:,.0f} "
            "GB. Shorten the taper, check the dates of the longest readings, or use stgp.DNNGP."
        )


class Tapered(Separable):
    """A separable field on whole-numbered times, uncorrelated from `lags` apart."""

    lags: int = eqx.field(static=True)

    def color(self, white: jax.Array, calendar: jax.Array) -> jax.Array:
        factor, vectors = self._band(calendar).factor(), self._to_blocks(white)
        return factor.color(vectors).mT.reshape(-1, white.shape[1])[: len(white)]

    def correlate(self, values: jax.Array, calendar: jax.Array) -> jax.Array:
        product = self._band(calendar, 0.0).multiply(self._to_blocks(values))
        return product.mT.reshape(-1, values.shape[1])[: len(values)]

    def _to_blocks(self, values: jax.Array) -> jax.Array:
        padded = jnp.pad(values, ((0, -len(values) % self.lags), (0, 0)))
        return padded.reshape(-1, self.lags, values.shape[1]).mT

    def _band(self, calendar: jax.Array, jitter: float = JITTER) -> Tridiagonal:
        assert self.time is not None
        padding = calendar[-1] + self.lags * jnp.arange(1, 1 + -len(calendar) % self.lags)
        times = jnp.append(calendar, padding).reshape(-1, self.lags, 1)
        below = self.time(0.0, times - jnp.roll(times, 1, axis=0).mT).at[0].set(0)
        return Tridiagonal(self.time(0.0, times - times.mT) + jitter * jnp.eye(self.lags), below)


def tapered(kernel: Kernel, plan: BandedPlan) -> Tapered:
    field = separate(kernel)
    if reach_of(kernel) > plan.lags:
        raise ValueError(
            f"{kernel!r} does not end within the plan's reach. Multiply it by "
            f"TemporalTaper({plan.lags}), or build the plan with its own reach."
        )
    return Tapered(field.space, field.time, None, plan.lags)


def reach_of(kernel: Kernel) -> float:
    """Return the lag at which a product's taper ends it, which is infinite without one."""
    if isinstance(kernel, Product):
        return min(reach_of(kernel.left), reach_of(kernel.right))
    return kernel.reach if isinstance(kernel, TemporalTaper) else math.inf


class BandedSum(NetworkCovariance):
    """The covariance of readings that sum several rows, under a taper in time.

    Its weights belong to the rows, and its noise to the readings.

    If a program takes the `gram` of some columns too, name them as `beside`. The compiler then
    finds that a solve repeats that factorisation, and drops it.
    """

    band: BandedPlan
    beside: jax.Array | None = None

    def to_rows(self, values: jax.Array) -> jax.Array:
        return values[self.band.reading]

    def to_readings(self, values: jax.Array) -> jax.Array:
        return sum_rows(values, self.band.reading, len(self.noise))

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_root, gram = unless_differentiated(_Band.native_gram, _Band.gram, self._band(), columns)
        return -(log_root + len(columns) * math.log(math.tau) / 2), gram

    def solve(self, columns: jax.Array) -> jax.Array:
        return self._apply("solve", columns)

    def color(self, columns: jax.Array) -> jax.Array:
        """Multiply by a root of the covariance."""
        return self._apply("color", columns)

    def multiply(self, columns: jax.Array) -> jax.Array:
        return self._apply("multiply", columns)

    def _apply(self, operation: str, columns: jax.Array) -> jax.Array:
        plain = functools.partial(_Band.apply, operation=operation)
        if columns.shape[1] != 1:
            return plain(self._band(), columns)
        native = functools.partial(_Band.native_apply, operation=operation)
        return unless_differentiated(native, plain, self._band(), columns, few=_FEW_VECTORS)

    def _band(self) -> "_Band":
        band, terms = self.band, jnp.zeros(())
        one, other, entry, _ = band.pairs
        for field, weights in zip(self.fields, self.weights.T, strict=True):
            assert field.time is not None
            table = jnp.outer(field.space(band.distances), field.time(0.0, jnp.arange(band.lags)))
            terms += weights[one] * weights[other] * table.ravel()[entry] / (1 + (one == other))
        return _Band(band, terms, self.noise, self.beside)


class _Band(NamedTuple):
    """A covariance, as a term for each of a plan's pairs, and each reading's noise."""

    plan: BandedPlan
    terms: jax.Array
    noise: jax.Array
    beside: jax.Array | None

    def gram(self, columns: jax.Array) -> tuple[jax.Array, ...]:
        """Return half the log determinant, and the Gram matrix of the whitened columns."""
        factor = self._matrix().factor()
        white = factor.whiten(self.plan.to_blocks(columns)).mT.reshape(-1, columns.shape[1])
        return factor.log_determinant() / 2, white.T @ white

    def native_gram(self, columns: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(self._native_factor(columns)[1:])

    def apply(self, columns: jax.Array, operation: str) -> jax.Array:
        owner = self._matrix() if operation == "multiply" else self._matrix().factor()
        return self.plan.from_blocks(getattr(owner, operation)(self.plan.to_blocks(columns)))

    def native_apply(self, column: jax.Array, operation: str) -> jax.Array:
        beside = jnp.zeros((len(column), 0)) if self.beside is None else self.beside
        factor = self._native_factor(beside)[0]
        blocks = self.plan.to_blocks(column)
        result = apply_band(operation, factor, blocks.ravel())
        return self.plan.from_blocks(result.reshape(blocks.shape))

    def _matrix(self) -> Tridiagonal:
        plan = self.plan
        cells = jnp.zeros(2 * plan.blocks * plan.width**2).at[plan.pairs[3]].add(self.terms)
        half, below = cells.reshape(plan.blocks, 2, plan.width, plan.width).swapaxes(0, 1)
        noise = jnp.ones(plan.blocks * plan.width).at[plan.position].set(self.noise)
        noise = noise.reshape(plan.blocks, 1, -1) * jnp.eye(plan.width)
        return Tridiagonal(half + half.mT + noise, below)

    def _native_factor(self, columns: jax.Array) -> Sequence[jax.Array]:
        plan = self.plan
        cells = self.terms, plan.pairs[3], plan.position.astype("int32"), self.noise
        return factor_band(plan.blocks, plan.width, cells, columns)
