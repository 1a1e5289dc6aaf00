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

# A union with None would make a type checker refuse the arithmetic in every kernel's `evaluate`.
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
    """A compound's own parameter, under its full name: a mixture's slope, a stretch or a shear."""

    slope: Parameter
    name: str = eqx.field(static=True)


class Kernel(eqx.Module):
    """The base class of covariance functions of a distance :math:`h` and a time lag :math:`u`.

    **A model estimates the parameters left at None**, and holds numbers fixed. In a model,
    distances are in km if the coordinates are degrees, and lags are in days if the times are dates.
    Otherwise each is in its column's own units. Variances are in the squared units of the
    transformed response.

    **Calling a kernel evaluates it.** `kernel(distance, lag=0.0)` returns the covariances at
    distances and lags that broadcast together. The sign of a lag is ignored. It raises a
    `ValueError` if any parameter is still None.

    **Kernels add and multiply.** `a + b` is a `Sum`, the covariance of two independent processes
    added together. `a * b` is a `Product`, so that `Exponential() * TemporalExponential()` is
    separable. Data identify only the product of two variances, so if both are None, `*` sets the
    second to 1. If you fix the first variance, fix the second too.

    **A kernel of your own** is a subclass that declares its parameters as fields, and defines
    `evaluate`. It runs on the same code as the built-in kernels. It should be positive definite,
    and fall with distance and with lag. A field with a name that the built-in kernels use, such as
    `variance`, `space_decay` or `time_decay`, gets their default prior, and any other needs an
    entry in the model's `priors`. Override the properties below where their defaults do not hold.

    Parameters
    ----------
    name : str, default ""
        A prefix for the parameters' names, which tells the terms of a sum apart. With
        `name="local"`, the variance is `local_variance`. It is given by keyword.

    Attributes
    ----------
    constant_in_time : bool
        Whether the kernel ignores the lag. The default is False.
    constant_in_space : bool
        Whether the kernel ignores the distance. The default is False.
    max_dimension : float
        The highest spatial dimension in which the kernel is positive definite. The default is
        infinite, and a kernel that is valid only in the plane has 2.

    Raises
    ------
    ValueError
        If a parameter with one of the usual names lies outside its range.
    TypeError
        If a parameter is a distribution. Give priors to the model, through `priors=`.

    Examples
    --------
    >>> from stgp.kernels import Kernel, Parameter, StationEffect
    >>> class Cauchy(Kernel):
    ...     variance: Parameter = None
    ...     space_decay: Parameter = None
    ...     time_decay: Parameter = None
    ...
    ...     def evaluate(self, distance, lag):
    ...         squared = (self.space_decay * distance) ** 2 + (self.time_decay * lag) ** 2
    ...         return self.variance / (1 + squared)
    >>> Cauchy(variance=2.0, space_decay=0.5, time_decay=1.0)([0.0, 2.0]).tolist()
    [2.0, 1.0]

    With its parameters left at None, it is ready to be a model's `kernel`:

    >>> kernel = Cauchy() + StationEffect()
    >>> list(kernel.parameters())
    ['variance', 'space_decay', 'time_decay', 'station_variance']
    """

    name: str = eqx.field(static=True, default="", kw_only=True)

    @abc.abstractmethod
    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        """Compute the covariance, element by element.

        A subclass defines this method, with `jax.numpy`. To use a kernel, call the kernel itself,
        which checks its parameters and broadcasts the arguments first.

        Parameters
        ----------
        distance : jax.Array
            Distances, none of them negative.
        lag : jax.Array
            Time lags of the same shape, none of them negative.

        Returns
        -------
        jax.Array
            The covariances, in an array that broadcasts to that shape.
        """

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
        """List the parameters by the names that a fit's summary and `priors` use.

        Returns
        -------
        dict
            Each parameter's value, or None if it is to be estimated. Where names would clash, the
            later ones end in `_2`, `_3` and so on.

        Examples
        --------
        >>> from stgp.kernels import Exponential
        >>> (Exponential() + Exponential(space_decay=0.1)).parameters()
        {'variance': None, 'space_decay': None, 'variance_2': None, 'space_decay_2': 0.1}
        """
        return {name: getattr(slot.term, slot.field) for name, slot in slots(self).items()}

    def with_parameters(self, values: Mapping[str, Parameter]) -> Kernel:
        """Return a copy in which some parameters have new values.

        Parameters
        ----------
        values : mapping
            The new values, by the names that `parameters` gives. None leaves one to be estimated.

        Returns
        -------
        Kernel
            The copy. This kernel is unchanged.

        Raises
        ------
        ValueError
            If a name is unknown, or a value lies outside its parameter's range.
        TypeError
            If a value is a distribution.
        """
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
    """A kernel whose parameters all belong to its parts: other kernels, and then any slopes."""

    @abc.abstractmethod
    def _kernels(self) -> list[Kernel]:
        """List the kernels that it is made of."""

    def _slopes(self) -> list[Slope]:
        return []

    @abc.abstractmethod
    def _with_parts(self, kernels: list[Kernel], slopes: list[Slope]) -> Kernel:
        """Return a copy that is made of other parts."""


class Pair(Compound):
    """Two kernels joined by an operator."""

    left: Kernel
    right: Kernel

    def _kernels(self) -> list[Kernel]:
        return [self.left, self.right]

    def _with_parts(self, kernels: list[Kernel], slopes: list[Slope]) -> Kernel:
        left, right = kernels
        return type(self)(left, right)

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
    """The covariance of the sum of two independent processes, which `left + right` gives.

    .. math:: C(h, u) = C_1(h, u) + C_2(h, u)

    Parameters
    ----------
    left, right : Kernel
        The two kernels, :math:`C_1` and :math:`C_2`.
    name : str, default ""
        It has no effect. Name the two kernels instead.
    """

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        return self.left.evaluate(distance, lag) + self.right.evaluate(distance, lag)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"


class Product(Pair):
    r"""The product of two kernels, which `left * right` gives.

    .. math:: C(h, u) = C_1(h, u) \, C_2(h, u)

    A spatial kernel times a temporal one is a separable covariance. Prefer the operator to this
    class: if both variances are left at None, the operator sets one of them to 1.

    Parameters
    ----------
    left, right : Kernel
        The two kernels, :math:`C_1` and :math:`C_2`.
    name : str, default ""
        It has no effect. Name the two kernels instead.
    """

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
        return [leaf for part in kernel._kernels() for leaf in leaves(part)] + kernel._slopes()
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
    changing, constant = (
        (right if left is None else left if right is None else left + right)
        for left, right in zip(split_by_time(kernel.left), split_by_time(kernel.right), strict=True)
    )
    return changing, constant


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
    """Return a copy in which each of the `leaves` in turn has had some of its fields replaced."""
    if isinstance(kernel, Compound):
        kernels = [_rebuild(part, changes) for part in kernel._kernels()]
        slopes = [dataclasses.replace(slope, **next(changes)) for slope in kernel._slopes()]
        return kernel._with_parts(kernels, slopes)
    return _replace(kernel, next(changes))
