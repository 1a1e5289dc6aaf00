"""Factorise conditioning sets in the native core.

Kernels stay JAX code: they fill a table, from which the core gathers each matrix, and to which it
pulls a gradient back. A network has one table. Other sets go through in slabs that fit the cache.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stgp.kernels import Kernel
from stgp.kernels.anisotropic import at_offsets, is_directional
from stgp.solvers.native.library import call
from stgp.solvers.vecchia.covariance import Source, separations
from stgp.solvers.vecchia.native.tables import PART_ENTRIES, PARTS
from stgp.solvers.vecchia.plan import Layout, Share
from stgp.solvers.vecchia.weighted import Weighted

Fields: TypeAlias = Kernel | list[Kernel] | jax.Array  # Or their values on a plan's one table.
Arrays = Sequence[jax.Array]


class Blocks(NamedTuple):
    """Vecchia blocks, whose last `own` slots are whitened, and their `counts` (chunks, lanes)."""

    layout: Layout
    members: jax.Array
    counts: jax.Array
    own: jax.Array


def single_points(share: Share) -> Blocks:
    """Take rows that share no pattern as blocks of one."""
    return Blocks(share.layout, share.members, share.counts, jnp.ones((), "int32"))


class _Sweep:
    """The slabs of some sets, and the arguments that describe each one to the core."""

    def __init__(self, source: Source, layout: Layout, members: jax.Array | None = None) -> None:
        (chunks, size, lanes), kernel = layout.kinds.shape, source.kernel
        self._source, self._layout, packed = source, layout, size * (size + 1) // 2
        self.fields: Fields = kernel.fields if isinstance(kernel, Weighted) else kernel
        self._weights = kernel.weights if isinstance(kernel, Weighted) else jnp.zeros((0, 1))
        members = layout.members if members is None else members
        self._members = np.zeros((0, size, lanes), np.int32) if members is None else members
        self._is_spread = layout.slabs is not None and isinstance(self.fields, Kernel)
        self._entries: jax.Array | np.ndarray
        if not isinstance(self.fields, Kernel | list):
            self.slabs, self.chunks, self._entries = 1, chunks, layout.entries
        elif layout.slabs is not None:
            self.slabs, self._entries = len(layout.slabs.offsets[0]), layout.slabs.entries
            self.chunks = PARTS * -(-chunks // (self.slabs * PARTS))
        else:  # Each chunk is a part, and each of its elements an entry.
            self.slabs = -(-chunks * packed * lanes // (PARTS * PART_ENTRIES))
            self.chunks = -(-chunks // self.slabs)
            self._entries = np.arange(packed * lanes, dtype=np.int32).reshape(1, packed, lanes)

    def table(self, fields: Fields, slab: jax.Array) -> jax.Array:
        """Return the kernels' values (parts, entries, fields)."""
        if not isinstance(fields, Kernel | list):
            return fields.reshape(1, len(fields), -1)
        kernels, between = fields if isinstance(fields, list) else [fields], self._separations(slab)
        return jnp.stack([at_offsets(kernel, *between) for kernel in kernels], axis=-1)

    def _separations(self, slab: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        if (slabs := self._layout.slabs) is None:
            chunks = slab * self.chunks + jnp.arange(self.chunks)
            own = jax.tree.map(lambda array: array.at[chunks].get(mode="clip"), self._layout)
            return jax.tree.map(lambda a: a.reshape(len(a), -1), jax.vmap(separations)(own))
        is_isotropic = isinstance(self.fields, Kernel) and not is_directional(self.fields)
        axes = [slabs.distance] if is_isotropic and slabs.distance is not None else slabs.offsets
        offsets = [axis[slab] for axis in axes]
        return offsets, jnp.zeros_like(offsets[0]) if slabs.lag is None else slabs.lag[slab]

    def _table_with_pullback(self, slab: jax.Array) -> tuple[jax.Array, Callable[..., Arrays]]:
        """With slabs, one kernel's gradient stays spread over a part's entries until the end.

        Reducing it in every slab would cost XLA more than all the rest.
        """
        if not self._is_spread:
            table, pull = jax.vjp(lambda fields: self.table(fields, slab), self.fields)
            return table, lambda g: jax.tree.leaves(pull(g))
        offsets, lag = self._separations(slab)
        copies = jax.tree.map(lambda p: jnp.broadcast_to(p, lag.shape + p.shape), self.fields)
        evaluate = jax.vmap(jax.vmap(at_offsets))
        table, pull = jax.vjp(lambda kernels: evaluate(kernels, offsets, lag)[..., None], copies)
        return table, lambda g: [sum(parts[1:], parts[0]) for parts in jax.tree.leaves(pull(g))]

    def arguments(self, table: jax.Array, slab: jax.Array) -> list[jax.typing.ArrayLike]:
        span = jnp.array([slab * self.chunks, self.chunks], "int32")
        noise = jnp.atleast_1d(self._source.nugget), self._source.jitter
        sets = self._layout.kinds, self._entries, self._members
        return [table, *sets, *noise, self._weights, span]

    def run(
        self, step: Callable[[Arrays, jax.Array], tuple[Arrays, Arrays]], totals: Arrays
    ) -> tuple[Arrays, Arrays]:
        """Scan ``totals, outputs = step(totals, slab)``, and join the outputs."""
        if self.slabs == 1:
            return step(totals, jnp.zeros((), "int32"))
        totals, outputs = lax.scan(step, totals, jnp.arange(self.slabs, dtype="int32"))
        return totals, [lax.collapse(output, 0, 2) for output in outputs]

    def pull_back(
        self, name: str, given: Arrays, totals: Arrays
    ) -> tuple[Source, Sequence[jax.Array]]:
        """Run a handler for a gradient. Its last arguments are further `totals`."""
        leaves, structure = jax.tree.flatten(self.fields)
        source, slabs = self._source, self._layout.slabs

        def step(totals: Arrays, slab: jax.Array) -> tuple[Arrays, Arrays]:
            by_field, rest = totals[: len(leaves)], totals[len(leaves) :]
            table, pull = self._table_with_pullback(slab)
            arguments = *self.arguments(table, slab), *given, *rest
            by_table, *rest = call(name, [table.shape], *arguments, totals=len(rest))
            return [*map(jnp.add, by_field, pull(by_table)), *rest], []

        entries = slabs.offsets[0].shape[2] if slabs and self._is_spread else 1
        start = [jnp.zeros((entries, *leaf.shape)) for leaf in leaves]
        own = jnp.atleast_1d(source.nugget), source.jitter, self._weights
        found = self.run(step, [*start, *map(jnp.zeros_like, own), *totals])[0]
        kernel = jax.tree.unflatten(structure, [total.sum(0) for total in found[: len(leaves)]])
        nugget, jitter, weights, *others = found[len(leaves) :]
        kernel = Weighted(kernel, weights) if isinstance(source.kernel, Weighted) else kernel
        return Source(kernel, nugget.reshape(source.nugget.shape), jitter), others


def _weights(source: Source, layout: Layout) -> jax.Array:
    sweep, (chunks, size, lanes) = _Sweep(source, layout), layout.kinds.shape

    def step(_: Arrays, slab: jax.Array) -> tuple[Arrays, Arrays]:
        arguments = sweep.arguments(sweep.table(sweep.fields, slab), slab)
        return [], call("weights", [(sweep.chunks * lanes, size)], *arguments)

    return sweep.run(step, [])[1][0][: chunks * lanes]


def _weights_gradient(saved: tuple[Source, Layout], g: jax.Array) -> tuple[Source, None]:
    return _Sweep(*saved).pull_back("weights_gradient", [g], [jnp.zeros((0, 0))])[0], None


@jax.custom_vjp
def weights(source: Source, layout: Layout) -> jax.Array:
    """As `stgp.solvers.vecchia.weights.share_weights`."""
    return _weights(source, layout)


weights.defvjp(lambda *arguments: (_weights(*arguments), arguments), _weights_gradient)


def _sums(source: Source, columns: jax.Array, blocks: Blocks) -> jax.Array:
    sweep = _Sweep(source, blocks.layout, blocks.members)

    def step(totals: Arrays, slab: jax.Array) -> tuple[Arrays, Arrays]:
        arguments = sweep.arguments(sweep.table(sweep.fields, slab), slab)
        return call(
            "gram", [], *arguments, columns, blocks.counts, blocks.own, *totals, totals=1
        ), []

    return sweep.run(step, [jnp.zeros(1 + columns.shape[1] ** 2)])[0][0]


def _sums_with_gradient(
    source: Source, columns: jax.Array, blocks: Blocks, g: jax.Array
) -> tuple[jax.Array, tuple[Source, jax.Array]]:
    by_gram = g[1:].reshape(columns.shape[1], -1)
    given = columns, blocks.counts, blocks.own, jnp.append(g[0], (by_gram + by_gram.T) / 2)
    sweep = _Sweep(source, blocks.layout, blocks.members)
    totals = jnp.zeros_like(columns), jnp.zeros_like(g)
    by_source, (by_columns, found) = sweep.pull_back("gram_gradient", given, totals)
    return found, (by_source, by_columns)


@jax.custom_vjp
def _differentiable_sums(source: Source, columns: jax.Array, blocks: Blocks) -> jax.Array:
    return _sums(source, columns, blocks)


_differentiable_sums.defvjp(
    lambda *arguments: (_sums(*arguments), arguments),
    lambda saved, g: (*_sums_with_gradient(saved[0], saved[1], saved[2], g)[1], None),
)


def gram(source: Source, columns: jax.Array, blocks: Blocks) -> tuple[jax.Array, jax.Array]:
    """Return the log density at zero, and the Gram matrix of the whitened columns (n, k)."""
    sums = _differentiable_sums(source, columns, blocks)
    return sums[0], sums[1:].reshape(columns.shape[1], -1)


_DENSITY = np.array([1.0, -0.5])  # It is linear in the sums, so one pass also gives its gradient.


@jax.custom_vjp
def log_density(source: Source, column: jax.Array, blocks: Blocks) -> jax.Array:
    """Return the log density of values (n, 1)."""
    return _sums(source, column, blocks) @ _DENSITY


def _density_with_gradient(
    source: Source, column: jax.Array, blocks: Blocks
) -> tuple[jax.Array, tuple[Source, jax.Array]]:
    sums, gradient = _sums_with_gradient(source, column, blocks, jnp.asarray(_DENSITY))
    return sums @ _DENSITY, gradient


log_density.defvjp(
    _density_with_gradient, lambda saved, g: (*jax.tree.map(lambda part: g * part, saved), None)
)
