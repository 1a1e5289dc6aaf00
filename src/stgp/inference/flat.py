"""A target in the form that is cheapest to hand to compiled code, and the code that takes it."""

import dataclasses
import functools
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from stgp.inference.target import Sites, Target
from stgp.solvers.compiling import Effort, by_effort


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    """A target's pytree leaves. Flattening it for each call can take longer than the call."""

    arrays: list[jax.Array | None]
    others: tuple[Hashable, ...] = dataclasses.field(metadata={"static": True})
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    effort: Effort = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, target: Target) -> "Flat":
        # Where the evaluations run has no bearing on what they compute.
        leaves, structure = jax.tree.flatten(dataclasses.replace(target, spread=False))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(arrays, others, structure, target.effort)

    def target(self) -> Target:
        pairs = zip(self.arrays, self.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self.structure, leaves)


@jax.jit
def evaluate(flat: Flat, position: ArrayLike, words: ArrayLike) -> tuple[jax.Array, Sites]:
    """`Target.evaluate`, with a key's raw data. The programs that call it share one trace."""
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    return flat.target().evaluate(jnp.asarray(position), key)


def differentiate(flat: Flat, position: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Return the log density and its gradient."""
    return _gradient(flat.effort)(flat, position)


@functools.partial(by_effort, jit=jax.jit)
def _gradient(flat: Flat, position: ArrayLike) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda at: evaluate(flat, at, np.zeros(2, np.uint32))[0])(position)
