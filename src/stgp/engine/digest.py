"""Tell whether two runs of a program compute the same, and so can share compiled code."""

import hashlib
import os
import re
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import prng_key
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from numpyro.distributions import Distribution

from stgp.kernels import Kernel
from stgp.kernels.base import leaves

_OPAQUE = "pure_callback", "io_callback"  # A trace does not show what these compute.

_last_seen = weakref.WeakKeyDictionary[type, dict[str, bytes]]()


class KernelCode(NamedTuple):
    """What a kernel of the user's own class computes."""

    kind: type
    constants: str  # Its fields that are not arrays.
    code: bytes


class Digest(NamedTuple):
    code: bytes
    kernels: tuple[KernelCode, ...]
    distributions: tuple[type, ...]  # A class that is defined again keeps its name.


def digest(closed: ClosedJaxpr, text: str, made: Digest) -> Digest:
    """Complete a description of what a run `made` with its trace, and any other `text`."""
    for kind, constants, code in made.kernels:
        # The solvers' compiled steps know a kernel by its class, and not by the globals it reads.
        if (seen := _last_seen.setdefault(kind, {})).get(constants, code) != code:
            jax.clear_caches()
        seen[constants] = code
    is_opaque = any(name in _OPAQUE for name in _contents(closed) if isinstance(name, str))
    return made._replace(code=os.urandom(32) if is_opaque else _hash(closed, text))


def describe_classes(made: object) -> Digest:
    """Note the kernels and the distributions in a pytree. Their methods run only later."""
    kinds: list[type] = []

    def is_kernel(node: object) -> bool:
        kinds.extend([type(node)] * isinstance(node, Distribution))
        return isinstance(node, Kernel)

    kernels = [node for node in jax.tree.leaves(made, is_kernel) if isinstance(node, Kernel)]
    terms = (term for kernel in kernels for term in leaves(kernel))
    own = [term for term in terms if not type(term).__module__.startswith("stgp.")]
    return Digest(b"", tuple(map(_kernel_code, own)), tuple(kinds))


def _kernel_code(kernel: Kernel) -> KernelCode:
    closed = eqx.filter_make_jaxpr(lambda own, apart: own(*apart))(kernel, jnp.ones((2, 1)))[0]
    constants = jax.tree.flatten(eqx.filter(kernel, eqx.is_array, inverse=True))
    return KernelCode(type(kernel), _without_addresses(f"{constants}"), _hash(closed))


def _hash(closed: ClosedJaxpr, text: str = "") -> bytes:
    found = hashlib.sha256(_without_addresses(f"{closed}{text}").encode())
    for constant in _contents(closed):
        if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, prng_key):
            constant = jax.random.key_data(constant)
        found.update(np.asarray(constant).tobytes())
    return found.digest()


def _contents(node: object) -> Iterator[object]:
    """Yield the names of a trace's operations and its constants, at every depth."""
    if isinstance(node, ClosedJaxpr | Jaxpr):
        jaxpr = node.jaxpr if isinstance(node, ClosedJaxpr) else node
        used = [*(var for equation in jaxpr.eqns for var in equation.invars), *jaxpr.outvars]
        yield from getattr(node, "consts", ())
        yield from (var.val for var in used if isinstance(var, Literal))
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from _contents(tuple(equation.params.values()))
    elif isinstance(node, tuple | list):
        for item in node:
            yield from _contents(item)


def _without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]+", "", text)
