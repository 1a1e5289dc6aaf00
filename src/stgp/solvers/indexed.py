"""Effects of which each row has one, as of its group or its day. Their columns are never formed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stgp.solvers.independent import Independent


class Indexed(NamedTuple):
    """The matrix that takes standard normal values a to ``weight * (root @ a)[codes]``.

    A `root` of one axis is a diagonal. With `reading`, the rows of each are added up.
    """

    codes: jax.Array  # (rows,)
    weight: jax.Array  # (rows,)
    root: jax.Array
    reading: jax.Array | None = None  # (rows,)

    def color(self, effects: jax.Array) -> jax.Array:
        """Return ``root @ effects``, for effects (k, ...)."""
        return self.root @ effects if self.root.ndim == 2 else _scale(effects, self.root)

    def color_transposed(self, sums: jax.Array) -> jax.Array:
        return self.root.T @ sums if self.root.ndim == 2 else _scale(sums, self.root)

    def multiply(self, effects: jax.Array, readings: int) -> jax.Array:
        rows = _scale(self.color(effects)[self.codes], self.weight)
        return rows if self.reading is None else jax.ops.segment_sum(rows, self.reading, readings)

    def multiply_transposed(self, values: jax.Array) -> jax.Array:
        rows = _scale(values if self.reading is None else values[self.reading], self.weight)
        return self.color_transposed(jax.ops.segment_sum(rows, self.codes, len(self.root)))


class OneWay(NamedTuple):
    """Noise plus independent effects of groups, behind `stgp.solvers.interface`.

    Each reading is in one group, so all its operations are linear in their number.
    """

    noise: jax.Array  # (n,): positive variances.
    groups: Indexed

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_zero = Independent(self.noise).gram(columns)[0] - jnp.log(self._precision).sum() / 2
        return at_zero, columns.T @ self.solve(columns)

    def solve(self, columns: jax.Array) -> jax.Array:
        explained = self.groups.multiply(self.posterior(columns)[0], len(self.noise))
        return (columns - explained) / self.noise[:, None]

    def precision_diagonal(self) -> jax.Array:
        shrunk = self.groups.multiply(self._precision**-0.5, len(self.noise))
        return 1 / self.noise - (shrunk / self.noise) ** 2

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        noise_key, group_key = jax.random.split(key)
        effects = jax.random.normal(group_key, (len(self.groups.root), count))
        noise = Independent(self.noise).sample(noise_key, count)
        return self.groups.multiply(effects, len(self.noise)) + noise

    def posterior(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the standardised effects' means (k, ...) given values (n, ...), and their sds."""
        sums = self.groups.multiply_transposed(_scale(values, 1 / self.noise))
        return _scale(sums, 1 / self._precision), self._precision**-0.5

    @property
    def _precision(self) -> jax.Array:
        index, weight, root, _ = self.groups
        return 1 + root**2 * jax.ops.segment_sum(weight**2 / self.noise, index, len(root))


def _scale(values: jax.Array, by_row: jax.Array) -> jax.Array:
    return values * by_row.reshape(len(by_row), *[1] * (values.ndim - 1))
