"""Share a solver's work among the devices: on a CPU, one per core."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from stgp._runtime import solver_devices
from stgp._threads import Result
from stgp.solvers.compiling import quick_jit

_AXIS = "shares"
_MIN_ITEMS_PER_DEVICE = 256  # With fewer, waiting for the other devices costs what they save.

Plan = TypeVar("Plan")
Shared = TypeVar("Shared")  # What every device gets whole.
Split = TypeVar("Split")  # What each device gets a slice of.


def device_count(items: int) -> int:
    """Choose how many devices to use for so many factorisations: all of them, or one."""
    devices = len(solver_devices())
    return devices if items > _MIN_ITEMS_PER_DEVICE * devices else 1


def place(array: np.ndarray, devices: int) -> jax.Array:
    """Put equal slices of an array's leading axis on the devices."""
    if devices == 1 or _devices_are_taken():
        return jax.device_put(array)
    return jax.device_put(array, NamedSharding(_mesh(), PartitionSpec(_AXIS)))


def unplaced(plan: Plan) -> Plan:
    """Free a plan from its devices, so that a user's program can run it on any, as under pmap.

    Each compiled call then copies the slices out, which is little beside factorising them.
    """

    def free(array: jax.Array) -> jax.Array:
        placed = array.is_fully_addressable and len(array.devices()) > 1
        return jnp.asarray(np.asarray(array)) if placed else array

    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(plan))
    return plan if traced else jax.tree.map(free, plan)


def sum_over_devices(
    function: Callable[[Shared, Split], Result], devices: int, shared: Shared, split: Split
) -> Result:
    """Add up ``function(shared, slice of split)`` over the devices."""
    return _run(function, lambda parts: parts.sum(axis=0), devices, shared, split)


def join_over_devices(
    function: Callable[[Shared, Split], Result], devices: int, shared: Shared, split: Split
) -> Result:
    """Concatenate ``function(shared, slice of split)`` over the devices."""
    return _run(function, lambda parts: lax.collapse(parts, 0, 2), devices, shared, split)


def map_over_devices(
    function: Callable[..., jax.Array],
    shared: PyTree,
    items: Callable[[np.ndarray], PyTree],
    count: int,
    together: int = 1,
) -> Iterator[np.ndarray]:
    """Yield ``function(shared, item)`` for `count` items, with each of our devices on its own.

    ``items(numbers)`` stacks those items. The devices exchange no data. They stay one round ahead,
    so that they need not wait for the caller. In a round each takes up to `together` items in turn,
    which then reuse one working memory: on a CPU, touching new memory can be a third of the time.
    """
    mesh = Mesh(np.array(solver_devices(local=True)), (_AXIS,))
    arrays, rest = eqx.partition(shared, eqx.is_array)
    shared = eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec())), rest)
    each = math.ceil(count / mesh.size)
    width = mesh.size * max(turns for turns in range(1, together + 1) if each % turns == 0)

    def begin(start: int) -> jax.Array | None:
        numbers = np.minimum(start + np.arange(width), count - 1)
        return _map_once(function, shared, items(numbers), mesh) if start < count else None

    ahead = begin(0)
    for start in range(0, count, width):
        results, ahead = ahead, begin(start + width)
        yield from np.asarray(results)[: count - start]


@quick_jit
def _map_once(
    function: Callable[..., jax.Array], shared: PyTree, each: PyTree, mesh: Mesh
) -> jax.Array:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def run(arrays: PyTree, items: PyTree) -> jax.Array:
        own = functools.partial(function, eqx.combine(arrays, rest))
        if len(jax.tree.leaves(items)[0]) > 1:
            return lax.map(own, items)
        return own(jax.tree.map(lambda a: a[0], items))[None]

    spec = PartitionSpec(_AXIS)
    inputs = PartitionSpec(), spec
    mapped = jax.shard_map(run, mesh=mesh, in_specs=inputs, out_specs=spec, check_vma=False)
    return mapped(arrays, each)


def _run(
    function: Callable[[Shared, Split], Result],
    combine: Callable[[jax.Array], jax.Array],
    devices: int,
    shared: Shared,
    split: Split,
) -> Result:
    """Run each share on its device. They exchange data once, and all get the whole result.

    Inputs and outputs all carry a device axis, so that neither the function nor its gradient
    holds a ``psum``. All of those share one channel, and jaxlib 0.10 mixes up two that run at the
    same time. The exchanges that XLA itself inserts each have their own.
    """
    if devices == 1:
        return function(shared, split)
    if _devices_are_taken() or devices != len(solver_devices()) or lies_elsewhere(shared):
        shares = jax.tree.map(lambda array: array.reshape(devices, -1, *array.shape[1:]), split)
        return jax.tree.map(combine, lax.map(lambda share: function(shared, share), shares))

    def run_share(copies: Shared, split: Split) -> Result:
        result = function(jax.tree.map(lambda copy: copy[0], copies), split)
        return jax.tree.map(lambda part: part[None], result)

    def everywhere(array: jax.Array) -> jax.Array:
        return lax.with_sharding_constraint(array, NamedSharding(_mesh(), PartitionSpec()))

    copies = jax.tree.map(lambda array: lax.broadcast(everywhere(array), (devices,)), shared)
    spec = PartitionSpec(_AXIS)
    run = jax.shard_map(run_share, mesh=_mesh(), in_specs=spec, out_specs=spec, check_vma=False)
    return jax.tree.map(lambda parts: everywhere(combine(parts)), run(copies, split))


def _devices_are_taken() -> bool:
    """Under pmap or shard_map, each device has work of its own, such as a chain."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def lies_elsewhere(tree: object) -> bool:
    """Whether arrays are bound to a mesh that is not ours, as are the draws of parallel chains."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(not mesh.empty and mesh != _mesh().abstract_mesh for mesh in meshes)


def _mesh() -> Mesh:
    return Mesh(np.array(solver_devices()), (_AXIS,))
