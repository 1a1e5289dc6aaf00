"""A NumPyro program and its data, seen as a log density over one unconstrained vector."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.typing import ArrayLike
from jaxtyping import PyTree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from stgp.inference.start import near_median
from stgp.inference.tracing import HashedKeys, Message, Trace, trace_under, trace_until
from stgp.solvers.compiling import Effort, quick_jit

Sites = dict[str, Any]  # JAX arrays inside compiled code, and NumPy arrays outside it.

Position = jax.Array | np.ndarray

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The names and shapes of the sites in a position, in order."""

COMPOSED = {"composed": True}
"""`infer=COMPOSED` marks a sample site whose distribution is already its exact posterior given
the earlier sites. Samplers leave it out of their state and draw it afterwards."""

LAST = {"last": True}
"""`infer=LAST` marks a site after which only composed ones are sampled. The search for starting
values stops there, and so need not trace the likelihood that their posteriors use."""

_JACOBIAN = "_<log Jacobian>"  # In the names of the sites that carry one out of a loop.


class Tilt(NamedTuple):
    """An addition to a log density. Each coordinate's part is linear, up to its `most`."""

    center: jax.Array
    slope: jax.Array
    most: jax.Array

    def __call__(self, position: Position) -> jax.Array:
        return jnp.minimum(self.slope * (position - self.center), self.most).sum()


class Target(eqx.Module):
    """The posterior of `program(*arguments)`. The arguments' arrays are its pytree leaves.

    If it is `conditional`, the program also takes a last argument: the sites' values, of which it
    holds the composed ones fixed. That density's gradient is cheaper, so a sampler may alternate
    between drawing the composed sites and moving the others given them.
    """

    program: Callable[..., object] = eqx.field(static=True)
    arguments: tuple[PyTree, ...]
    layout: Layout = eqx.field(static=True)
    conditional: bool = eqx.field(static=True, default=False)
    spread: bool = eqx.field(static=True, default=False)  # Whether to deal chains to the devices.
    tilt: Tilt | None = None
    effort: Effort = eqx.field(static=True, default=Effort.FULL)

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(math.prod(shape) for _, shape in self.layout)

    def log_density(self, position: jax.Array) -> jax.Array:
        return self.evaluate(position, jax.random.key(0))[0]

    def evaluate(self, position: Position, key: jax.Array) -> tuple[jax.Array, Sites]:
        """Return the log density, and the value of every unobserved and deterministic site.

        Names that start with an underscore are left out.
        `key` draws the composed sites. Where the density is not a number, it is minus infinity.
        """
        constrain = self._constrain(position)
        sites = trace_under(self.program, self.arguments, HashedKeys(key), constrain)
        terms = [jnp.zeros(()), *constrain.log_jacobians]
        for name, site in sites.items():
            if _JACOBIAN in name:
                terms.append(jnp.sum(site["value"]))
                continue
            if site["type"] == "sample" and not _is_composed(site):
                scale = 1.0 if site["scale"] is None else site["scale"]
                terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
        terms += [] if self.tilt is None else [self.tilt(position)]
        total = sum(terms[1:], terms[0])
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), _kept(sites)

    def _constrain(self, position: Position) -> "_Constrain":
        pieces, start = {}, 0
        for name, shape in self.layout:
            size = int(np.prod(shape))
            pieces[name], start = position[start : start + size].reshape(shape), start + size
        return _Constrain(pieces)

    def values(self, position: np.ndarray, names: Sequence[str] | None = None) -> Sites:
        """Return sites' values at a position. If they are named, the program ends with them."""
        return jax.device_get(_values(self, position, None if names is None else tuple(names)))

    def compose(self, position: np.ndarray, keys: jax.Array) -> tuple[np.ndarray, Sites]:
        """Evaluate one position with keys (chain, draw). What they share is computed once."""
        return jax.device_get(_compose(self, position, keys))

    def with_arguments(self, *arguments: object) -> "Target":
        """Give the program other data, which leave its sites as they are."""
        return dataclasses.replace(self, arguments=on_device(arguments))

    def given(self, values: PyTree) -> "Target":
        """Return the posterior given the values that the program takes last."""
        arguments = *self.arguments, values
        return Target(self.program, arguments, self.layout, tilt=self.tilt, effort=self.effort)

    def shapes(self, position: np.ndarray) -> Sites:
        """Return the shape and type of each site that `evaluate` gives, without computing any."""
        return eqx.filter_eval_shape(self.evaluate, position, jax.random.key(0))[1]


class _Constrain(Messenger):
    """Gives sites their values from unconstrained `pieces`, and notes the maps' log Jacobians."""

    def __init__(self, pieces: Sites) -> None:
        super().__init__()
        self._pieces, self._used = pieces, set[str]()
        self.log_jacobians: list[jax.Array] = []

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "control_flow":  # NumPyro's scan or cond.
            msg["kwargs"]["substitute_stack"].append(("substitute", self._inside))
        elif msg["type"] == "sample" and msg["name"] in self._pieces:
            if not msg.get("_control_flow_done"):
                msg["value"], log_jacobian = self._constrain(msg)
                self.log_jacobians.append(log_jacobian)
            elif msg["name"] not in self._used:
                raise ValueError(
                    f"The site {msg['name']!r} is renamed from outside its scan or cond, so it "
                    "cannot be given values. Move the scope into the function that it is in."
                )

    def _inside(self, site: Message) -> jax.Array | None:
        """Nothing but a site can leave a loop's body, so the Jacobian becomes one."""
        if site["name"] not in self._pieces or site.get("_control_flow_done"):
            return None
        value, log_jacobian = self._constrain(site)
        numpyro.deterministic(_JACOBIAN + site["name"], log_jacobian)
        return value

    def _constrain(self, site: Message) -> tuple[jax.Array, jax.Array]:
        self._used.add(site["name"])
        transform, free = biject_to(site["fn"].support), self._pieces[site["name"]]
        if (step := site["infer"].get("_scan_current_index")) is not None:
            free = jnp.asarray(free)[step]
        value = transform(free)
        return value, jnp.sum(transform.log_abs_det_jacobian(free, value))


@quick_jit
def _values(target: Target, position: Position, names: tuple[str, ...] | None) -> Sites:
    def enough(sites: Trace) -> bool:
        return names is not None and all(name in sites for name in names)

    # A saved mode can depend on the composed sites that were drawn here, and so on these keys.
    seed = handlers.seed(rng_seed=jax.random.key(0))
    constrain = target._constrain(position)
    values = _kept(trace_until(enough, target.program, target.arguments, constrain, seed))
    return values if names is None else {name: values[name] for name in names}


@eqx.filter_jit
def _compose(target: Target, position: Position, keys: jax.Array) -> tuple[jax.Array, Sites]:
    return jax.vmap(jax.vmap(lambda key: target.evaluate(position, key)))(keys)


def make_target(
    program: Callable[..., object], *arguments: object, effort: Effort = Effort.FULL
) -> tuple[Target, np.ndarray]:
    """Wrap a program, and return the position of its priors' medians with it."""
    arguments = on_device(arguments)
    layout, position = _prior_medians(program, arguments)
    return Target(program, arguments, layout, effort=effort), np.array(position)


@quick_jit
def _prior_medians(
    program: Callable[..., object], arguments: tuple[object, ...]
) -> tuple[Layout, jax.Array]:
    rng = np.random.default_rng(0)

    def initialize(site: Message) -> ArrayLike | None:
        if not _is_sampled(site) or _is_composed(site):
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"The site {site['name']!r} is discrete, and the samplers need continuous "
                "parameters. Sum it out of the program."
            )
        return jnp.asarray(near_median(site, rng))

    supply = handlers.substitute(substitute_fn=initialize)
    sites = trace_until(_has_last, program, arguments, supply, HashedKeys(jax.random.key(0)))
    free = {
        name: jnp.asarray(biject_to(site["fn"].support).inv(site["value"]))
        for name, site in sorted(sites.items())
        if _is_sampled(site) and not _is_composed(site)
    }
    layout = tuple((name, value.shape) for name, value in free.items())
    return layout, jnp.concatenate([np.zeros(0), *(value.ravel() for value in free.values())])


def on_device(arguments: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """Move NumPy arrays to the device now, and not again at every call."""
    return jax.tree.map(lambda a: jax.device_put(a) if _is_numpy(a) else a, arguments)


def _is_numpy(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)


def trace_program(
    program: Callable[..., object],
    arguments: tuple[object, ...],
    key: jax.Array,
    supply: Messenger | None = None,
) -> Trace:
    """Run a program and return its sites. Those that `supply` gives no value are drawn."""
    return trace_under(program, arguments, supply or Messenger(), handlers.seed(rng_seed=key))


def _kept(sites: Trace) -> Sites:
    return {
        name: jnp.asarray(site["value"])
        for name, site in sites.items()
        if (site["type"] == "deterministic" or _is_sampled(site))
        and name[0] != "_"
        and _JACOBIAN not in name
    }


def _is_sampled(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _has_last(sites: Trace) -> bool:
    site = next(reversed(sites.values()))
    return site["type"] == "sample" and bool(site["infer"].get("last"))


def _is_composed(site: Message) -> bool:
    return bool(site["infer"].get("composed"))
