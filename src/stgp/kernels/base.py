"""The kernel interface, sums and products, and the naming of parameters."""

from __future__ import annotations

import abc
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from stgp._runtime import require_float64

Parameter: TypeAlias = Any
"""A kernel's parameter: a number, a JAX scalar, or None for a model to estimate it."""

# The values that the conventional parameter names may take: (low, high, low is allowed).
RANGES = {
    "variance": (0.0, math.inf, True),
    "space_variance": (0.0, math.inf, False),
    "time_variance": (0.0, math.inf, False),
    "space_nugget": (0.0, math.inf, True),
    "time_nugget": (0.0, math.inf, True),
    "space_decay": (0.0, math.inf, True),
    "time_decay": (0.0, math.inf, True),
    "cycle_decay": (0.0, math.inf, True),
    "interaction": (0.0, 1.0, True),
    "smoothness": (0.0, math.inf, False),
    "time_smoothness": (0.0, 1.0, False),
    "time_tail": (0.0, math.inf, True),
}


@jax.tree_util.register_static
class Constant(float):
    """A number that stays concrete under ``jit``, so that it can select a closed form."""


def keep_concrete(value: Parameter) -> Parameter:
    """Field converter: hold a Python number as a `Constant`."""
    return Constant(value) if isinstance(value, numbers.Real) else value


class Slot(NamedTuple):
    """Where a named parameter lives: the term's position among the leaves, and its field."""

    position: int
    term: Kernel | Slope
    field: str


class Slope(eqx.Module):
    """One coefficient of a mixture's weights, under its full name."""

    slope: Parameter
    name: str = eqx.field(static=True)


class Kernel(eqx.Module):
    """A covariance function of spatial distance and time lag.

    A subclass declares its parameters as fields and defines `evaluate`. A model estimates the
    parameters left at None and holds the others fixed. ``name`` prefixes the parameters' names,
    which tells the terms of a sum apart.

    Examples
    --------
    >>> class Cauchy(Kernel):
    ...     variance: Parameter = None
    ...     space_decay: Parameter = None
    ...
    ...     def evaluate(self, distance, lag):
    ...         return self.variance / (1 + (self.space_decay * distance) ** 2)
    >>> float(Cauchy(2.0, 0.5)(2.0))
    1.0
    """

    name: str = eqx.field(static=True, default="", kw_only=True)

    @abc.abstractmethod
    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        """Return the covariance, element by element, at non-negative distances and lags."""

    @property
    def constant_in_time(self) -> bool:
        """Whether the lag is ignored. Models integrate such terms out station by station."""
        return False

    @property
    def constant_in_space(self) -> bool:
        """Whether the distance is ignored, which suits it to be a separable field's time factor."""
        return False

    @property
    def max_dimension(self) -> float:
        """The highest spatial dimension in which the kernel is positive definite."""
        return math.inf

    def __call__(self, distance: ArrayLike, lag: ArrayLike = 0.0) -> jax.Array:
        """Return the covariance at distances and lags that broadcast together."""
        require_float64()
        if unset := [name for name, value in self.parameters().items() if value is None]:
            raise ValueError(
                f"The kernel has no value for {', '.join(unset)}. Pass values when you build it; "
                "only a model's fit() estimates the ones left at None."
            )
        distance, lag = jnp.broadcast_arrays(jnp.asarray(distance, float), jnp.asarray(lag, float))
        return jnp.broadcast_to(self.evaluate(distance, jnp.abs(lag)), distance.shape)

    def __add__(self, other: Kernel) -> Kernel:
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        # Data identify only the product of two variances, so one of them is set to 1.
        if _has_free_variance(self) and _has_free_variance(other):
            if "variance" in parameter_fields(other):
                return Product(self, _replace(other, {"variance": 1.0}))
            if "variance" in parameter_fields(self):
                return Product(_replace(self, {"variance": 1.0}), other)
        return Product(self, other)

    def parameters(self) -> dict[str, Parameter]:
        """Map each parameter's name to its value. Repeated names get ``_2``, ``_3`` and so on."""
        return {name: getattr(slot.term, slot.field) for name, slot in slots(self).items()}

    def with_parameters(self, values: Mapping[str, Parameter]) -> Kernel:
        """Return a copy in which the named parameters have new values."""
        known = slots(self)
        if unknown := sorted(set(values) - set(known)):
            raise ValueError(f"Unknown parameters {unknown}. This kernel has {list(known)}.")
        changes: list[dict[str, Parameter]] = [{} for _ in leaves(self)]
        for name, value in values.items():
            changes[known[name].position][known[name].field] = value
        return _rebuild(self, iter(changes))

    def __repr__(self) -> str:
        given = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            usual = isinstance(value, str | float) and value == field.default
            if value is not None and not usual:
                given.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(given)})"

    def __check_init__(self) -> None:
        for field in parameter_fields(self):
            value = getattr(self, field)
            if hasattr(value, "log_prob"):
                raise TypeError(f"Give the prior of {field} to the model, through priors=.")
            if field in RANGES and isinstance(value, numbers.Real):
                low, high, closed = RANGES[field]
                number = float(value)
                if not (math.isfinite(number) and low <= number <= high and (closed or number)):
                    interval = f"{'[' if closed else '('}{low:g}, {high:g}]".replace("inf]", "inf)")
                    raise ValueError(f"{field} must lie in {interval}, but is {value}.")


class Share(Kernel):
    """A number by which a kernel is multiplied, such as a process's mean squared weight."""

    variance: Parameter = None

    @property
    def constant_in_time(self) -> bool:
        return True

    @property
    def constant_in_space(self) -> bool:
        return True

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return jnp.asarray(self.variance)


class Compound(Kernel):
    """A kernel whose parameters all belong to its parts."""

    @abc.abstractmethod
    def _parts(self) -> list[Any]:
        """List the kernels and slopes that it is made of."""

    @abc.abstractmethod
    def _with_parts(self, parts: list[Any]) -> Kernel:
        """Return a copy that is made of others."""


class Pair(Compound):
    """Two kernels joined by an operator."""

    left: Kernel
    right: Kernel

    def _parts(self) -> list[Any]:
        return [self.left, self.right]

    def _with_parts(self, parts: list[Any]) -> Kernel:
        return type(self)(*parts)

    @property
    def constant_in_time(self) -> bool:
        return self.left.constant_in_time and self.right.constant_in_time

    @property
    def constant_in_space(self) -> bool:
        return self.left.constant_in_space and self.right.constant_in_space

    @property
    def max_dimension(self) -> float:
        return min(self.left.max_dimension, self.right.max_dimension)


class Sum(Pair):
    """``left + right``: the covariance of the sum of two independent fields."""

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.left.evaluate(distance, lag) + self.right.evaluate(distance, lag)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"


class Product(Pair):
    """``left * right``. A spatial kernel times a temporal one is a separable covariance."""

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.left.evaluate(distance, lag) * self.right.evaluate(distance, lag)

    def __repr__(self) -> str:
        sides = (self.left, self.right)
        return " * ".join(f"({side!r})" if isinstance(side, Sum) else repr(side) for side in sides)


def parameter_fields(kernel: Kernel | Slope) -> list[str]:
    """List the kernel's own parameter fields; a compound has none."""
    if isinstance(kernel, Compound):
        return []
    return [field.name for field in dataclasses.fields(kernel) if not field.metadata.get("static")]


def leaves(kernel: Kernel) -> list[Any]:
    """List the simple kernels and the slopes inside a compound, from left to right."""
    if isinstance(kernel, Compound):
        return [leaf for part in kernel._parts() for leaf in leaves(part)]
    return [kernel]


def slots(kernel: Kernel) -> dict[str, Slot]:
    """Give every parameter a unique name."""
    found: dict[str, Slot] = {}
    for position, term in enumerate(leaves(kernel)):
        for field in parameter_fields(term):
            stem = f"{term.name}_{field}" if term.name else field
            name = stem = term.name if isinstance(term, Slope) else stem
            repeat = 1
            while name in found:
                repeat += 1
                name = f"{stem}_{repeat}"
            found[name] = Slot(position, term, field)
    return found


def split_by_time(kernel: Kernel) -> tuple[Kernel | None, Kernel | None]:
    """Split a sum into the terms that change with time and those that do not."""
    if not isinstance(kernel, Sum):
        return (None, kernel) if kernel.constant_in_time else (kernel, None)
    dynamic, static = (
        (right if left is None else left if right is None else left + right)
        for left, right in zip(split_by_time(kernel.left), split_by_time(kernel.right), strict=True)
    )
    return dynamic, static


def with_prefix(kernel: Kernel, prefix: str) -> Kernel:
    """Return a copy whose parameters' names all start with the prefix."""
    names = [term.name for term in leaves(kernel)]
    names = [own if own.startswith(prefix) else f"{prefix}_{own}".rstrip("_") for own in names]
    return _rebuild(kernel, ({"name": name} for name in names))


def summands(kernel: Kernel) -> list[Kernel]:
    return summands(kernel.left) + summands(kernel.right) if isinstance(kernel, Sum) else [kernel]


def _has_free_variance(kernel: Kernel) -> bool:
    return any(getattr(term, "variance", 1.0) is None for term in leaves(kernel))


def _replace(kernel: Kernel, changes: Mapping[str, Parameter]) -> Kernel:
    return dataclasses.replace(kernel, **changes) if changes else kernel


def _rebuild(kernel: Kernel, changes: Iterator[dict[str, Parameter]]) -> Kernel:
    if isinstance(kernel, Compound):
        return kernel._with_parts([_rebuild(part, changes) for part in kernel._parts()])
    return _replace(kernel, next(changes))
