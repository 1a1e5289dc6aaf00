"""A NumPyro program and its data, seen as a log density over one unconstrained vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median
from numpyro.primitives import Messenger

from stgp._threads import TRACING

Sites = dict[str, Any]  # JAX arrays inside compiled code, and NumPy arrays outside it.

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The names and shapes of the sites in a position, in order."""

COMPOSED = {"composed": True}
"""``infer=COMPOSED`` marks a sample site whose distribution is already its exact posterior given
the earlier sites. Samplers leave it out of their state and draw it afterwards."""

_JACOBIAN = "_<log Jacobian>"  # In the names of the sites that carry one out of a loop.


class Tilt(NamedTuple):
    """An addition to a log density. It is linear near `center`, and never exceeds `most`."""

    center: jax.Array
    slope: jax.Array
    most: jax.Array

    def __call__(self, position: jax.Array) -> jax.Array:
        return self.most * jnp.tanh(self.slope @ (position - self.center) / self.most)


class Target(eqx.Module):
    """The posterior of ``program(*arguments)``. The arguments' arrays are its pytree leaves.

    If it is `conditional`, the program also takes a last argument: the sites' values, of which it
    holds the composed ones fixed. That density's gradient is cheaper, so a sampler may alternate.
    """

    program: Callable[..., Any] = eqx.field(static=True)
    arguments: tuple[Any, ...]
    layout: Layout = eqx.field(static=True)
    conditional: bool = eqx.field(static=True, default=False)
    spread: bool = eqx.field(static=True, default=False)  # Whether to deal chains to the devices.
    tilt: Tilt | None = None

    def log_density(self, position: jax.Array) -> jax.Array:
        return self.evaluate(position, jax.random.key(0))[0]

    def evaluate(self, position: jax.Array, key: jax.Array) -> tuple[jax.Array, Sites]:
        """Return the log density, and the value of every unobserved and deterministic site.

        Names that start with an underscore are left out.
        `key` draws the composed sites. Where the density is not a number, it is minus infinity.
        """
        pieces, start = {}, 0
        for name, shape in self.layout:
            size = int(np.prod(shape))
            pieces[name], start = position[start : start + size].reshape(shape), start + size
        constrain = _Constrain(pieces)
        sites = trace_program(self.program, self.arguments, key, constrain)
        terms, values = [jnp.zeros(()), *constrain.log_jacobians], {}
        for name, site in sites.items():
            if _JACOBIAN in name:
                terms.append(jnp.sum(site["value"]))
                continue
            if site["type"] == "sample" and not _is_composed(site):
                scale = 1.0 if site["scale"] is None else site["scale"]
                terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
            if (site["type"] == "deterministic" or _is_sampled(site)) and name[0] != "_":
                values[name] = jnp.asarray(site["value"])
        terms += [] if self.tilt is None else [self.tilt(position)]
        total = sum(terms[1:], terms[0])
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), values

    def values(self, position: np.ndarray, names: Sequence[str] | None = None) -> dict[str, Any]:
        """Return sites' values at a position. Naming them spares compiling the likelihood."""
        return jax.device_get(_values(self, position, None if names is None else tuple(names)))

    def compose(self, position: np.ndarray, keys: jax.Array) -> tuple[np.ndarray, Sites]:
        """Evaluate one position with keys (chain, draw). What they share is computed once."""
        return jax.device_get(_compose(self, position, keys))

    def with_arguments(self, *arguments: Any) -> "Target":
        """Give the program other data, which leave its sites as they are."""
        return dataclasses.replace(self, arguments=on_device(arguments))

    def given(self, values: Any) -> "Target":
        """Return the posterior given the values that the program takes last."""
        return Target(self.program, (*self.arguments, values), self.layout, tilt=self.tilt)

    def shapes(self, position: np.ndarray) -> Sites:
        """Return the shape and type of each site that `evaluate` gives, without computing any."""
        return eqx.filter_eval_shape(_values, self, position, None)


class _Constrain(Messenger):
    """Gives sites their values from unconstrained `pieces`, and notes the maps' log Jacobians."""

    def __init__(self, pieces: Sites) -> None:
        super().__init__()
        self._pieces, self._used = pieces, set[str]()
        self.log_jacobians: list[jax.Array] = []

    def process_message(self, msg: Sites) -> None:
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

    def _inside(self, site: Sites) -> jax.Array | None:
        """Nothing but a site can leave a loop's body, so the Jacobian becomes one."""
        if site["name"] not in self._pieces or site.get("_control_flow_done"):
            return None
        value, log_jacobian = self._constrain(site)
        numpyro.deterministic(_JACOBIAN + site["name"], log_jacobian)
        return value

    def _constrain(self, site: Sites) -> tuple[jax.Array, jax.Array]:
        self._used.add(site["name"])
        transform, free = biject_to(site["fn"].support), self._pieces[site["name"]]
        if (step := site["infer"].get("_scan_current_index")) is not None:
            free = jnp.asarray(free)[step]
        value = transform(free)
        return value, jnp.sum(transform.log_abs_det_jacobian(free, value))


@eqx.filter_jit
def _values(target: Target, position: Any, names: tuple[str, ...] | None) -> Sites:
    values = target.evaluate(position, jax.random.key(0))[1]
    return values if names is None else {name: values[name] for name in names}


@eqx.filter_jit
def _compose(target: Target, position: Any, keys: jax.Array) -> tuple[jax.Array, Sites]:
    return jax.vmap(jax.vmap(lambda key: target.evaluate(position, key)))(keys)


def make_target(program: Callable[..., Any], *arguments: Any) -> tuple[Target, np.ndarray]:
    """Wrap a program, and return the position of its priors' medians with it."""
    arguments = on_device(arguments)
    start = _prior_medians(program, arguments)
    layout = tuple((name, value.shape) for name, value in start.items())
    position = np.concatenate([np.zeros(0), *(np.ravel(value) for value in start.values())])
    return Target(program, arguments, layout), position


@eqx.filter_jit
def _prior_medians(program: Callable[..., Any], arguments: tuple[Any, ...]) -> Sites:
    def initialize(site: dict[str, Any]) -> jax.Array | None:
        if not _is_sampled(site) or _is_composed(site):
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"The site {site['name']!r} is discrete, and the samplers need continuous "
                "parameters. Sum it out of the program."
            )
        return init_to_median(site, num_samples=41)

    supply = handlers.substitute(substitute_fn=initialize)
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in trace_program(program, arguments, jax.random.key(0), supply).items()
        if _is_sampled(site) and not _is_composed(site)
    }


def on_device(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Move NumPy arrays to the device now, and not again at every call."""
    return jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, arguments)


def trace_program(
    program: Callable[..., object],
    arguments: tuple[object, ...],
    key: jax.Array,
    supply: Messenger | None = None,
) -> Sites:
    """Run a program and return its sites. Those that `supply` gives no value are drawn."""
    with TRACING, handlers.trace() as sites, supply or Messenger(), handlers.seed(rng_seed=key):
        program(*arguments)
    return sites


def _is_sampled(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_composed(site: dict[str, Any]) -> bool:
    return bool(site["infer"].get("composed"))
