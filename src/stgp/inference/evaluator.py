"""Evaluate a target at many positions, in one call of one compiled loop."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from stgp._runtime import on_cpu, solver_devices, to_host
from stgp.inference.flat import Flat, evaluate
from stgp.inference.target import Sites, Target
from stgp.solvers.compiling import by_effort

_BY_LANE = PartitionSpec(None, "lanes")

Packed = dict[str, jax.Array]
"""One evaluation's results, joined into one array for each dtype, which is quicker to compile."""


class Evaluator:
    """Evaluates a target at a grid of positions: row after row, with a row's "lanes" in parallel.

    A CPU core has one lane, to stay in its cache, and a GPU has one for each chain. One evaluation
    may share its work among the devices. If the target is `spread`, each device gets its own lanes
    instead.
    """

    def __init__(self, target: Target, chains: int, steps: int) -> None:
        """Prepare for at most `steps` positions in each chain."""
        self._flat, self._mesh = Flat.of(target), None
        position, words = np.zeros(target.size), np.zeros(2, np.uint32)
        self.shapes = jax.eval_shape(evaluate, self._flat, position, words)
        devices = solver_devices() if target.spread else solver_devices()[:1]
        if len(devices) > 1:
            self._mesh = Mesh(np.array(devices), ("lanes",))
            self._flat = eqx.filter_shard(self._flat, NamedSharding(self._mesh, PartitionSpec()))
        self._lanes = len(devices) * (1 if on_cpu() else math.ceil(chains / len(devices)))
        self._rows = math.ceil(chains * steps / self._lanes)

    def __call__(self, positions: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, Sites]:
        """Return the log density and the sites at positions (chain, step, dimension).

        `words` (chain, step, 2) are the raw data of the keys that draw the composed sites.
        """
        batch = positions.shape[:2]
        count = math.prod(batch)
        rows = math.ceil(count / self._lanes)
        # Every call has one shape, and so one compiled program. Spare rows are not evaluated.
        inputs = [np.resize(a, (self._rows, self._lanes, a.shape[2])) for a in (positions, words)]
        run = _evaluate_rows(self._flat.effort)
        packed = to_host(run(self._flat, *inputs, np.int64(rows), self._mesh))
        left = {k: a.reshape(self._rows * self._lanes, -1)[:count] for k, a in packed.items()}

        def unpack(like: jax.ShapeDtypeStruct) -> np.ndarray:
            own, left[like.dtype.name] = np.split(left[like.dtype.name], [like.size], axis=1)
            return own.reshape(*batch, *like.shape)

        return jax.tree.map(unpack, self.shapes)


@functools.partial(by_effort, jit=functools.partial(jax.jit, static_argnums=4))
def _evaluate_rows(
    flat: Flat, positions: jax.Array, words: jax.Array, rows: jax.Array, mesh: Mesh | None
) -> Packed:
    if mesh is None:
        return _loop(flat, positions, words, rows)
    inputs = PartitionSpec(), _BY_LANE, _BY_LANE, PartitionSpec()
    spread = jax.shard_map(_loop, mesh=mesh, in_specs=inputs, out_specs=_BY_LANE, check_vma=False)
    return spread(flat, positions, words, rows)


def _loop(flat: Flat, positions: jax.Array, words: jax.Array, rows: jax.Array) -> Packed:
    def one(position: jax.Array, words: jax.Array) -> Packed:
        by_type: dict[str, list[jax.Array]] = {}
        for leaf in jax.tree.leaves(evaluate(flat, position, words)):
            by_type.setdefault(leaf.dtype.name, []).append(leaf.ravel())
        return {name: lax.concatenate(leaves, 0) for name, leaves in by_type.items()}

    def row(index: jax.Array | int) -> Packed:
        if positions.shape[1] > 1:
            return jax.vmap(one)(positions[index], words[index])
        return jax.tree.map(lambda a: a[None], one(positions[index, 0], words[index, 0]))

    def body(index: jax.Array, kept: Packed) -> Packed:
        new = row(index)
        return {k: lax.dynamic_update_index_in_dim(kept[k], new[k], index, 0) for k in kept}

    shapes = jax.eval_shape(row, 0)
    blank = {k: jnp.zeros((len(positions), *s.shape), s.dtype) for k, s in shapes.items()}
    return lax.fori_loop(0, rows, body, blank)
