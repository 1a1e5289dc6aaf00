"""A mixture of kernels whose weights depend on covariates, and how solvers take it apart."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from stgp.kernels.base import Compound, Kernel, Parameter, Product, Slope, Sum

Between = Callable[[ArrayLike, ArrayLike, ArrayLike, ArrayLike], jax.Array]
"""A covariance, given a distance, a lag and two points' covariates (..., q). All broadcast."""


class Mixture(Compound):
    """Equations (4) and (12) of Reich et al. (2011): fields that covariates turn up or down.

    Solvers take the covariates' values beside the coordinates, as ``covariates=``. Called with
    only a distance and a lag, the kernel is that of two points whose covariates are all 0.

    Parameters
    ----------
    components
        One kernel for each field.
    covariates
        The covariates' names. A model reads these columns, and standardises them.
    slopes : (components - 1, 1 + covariates), optional
        A row for each component after the first: its intercept, then its slopes. They are named
        like ``Intercept_slope_2`` and ``wind_slope_2``. A model estimates those left at None.

    Parameterization
    ----------------
    ``sum(w_j(x) * w_j(x') * components[j](distance, lag))``, in which the squares of the weights
    are the softmax of 0 and ``slopes @ [1, x]``.
    """

    components: tuple[Kernel, ...]
    covariates: tuple[str, ...] = eqx.field(static=True)
    slopes: tuple[tuple[Parameter, ...], ...]

    def __init__(
        self,
        components: Sequence[Kernel],
        covariates: Sequence[str],
        slopes: Any = None,
        *,
        name: str = "",
    ) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise TypeError("components must be a list, with one kernel for each field.")
        if not all(isinstance(component, Kernel) for component in components):
            raise TypeError("Each component must be a kernel, like stgp.kernels.Gneiting().")
        names = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        if len({"Intercept", *(n for n in names if isinstance(n, str))}) != 1 + len(names):
            raise ValueError(f"covariates must be distinct names, none 'Intercept', not {names}.")
        shape = len(components) - 1, 1 + len(names)
        slopes = [[None] * shape[1]] * shape[0] if slopes is None else slopes
        try:
            rows = tuple(tuple(row) for row in slopes)
        except TypeError:
            rows = ((),)
        if [len(row) for row in rows] != [shape[1]] * shape[0]:
            raise ValueError(
                f"slopes must have shape {shape}: an intercept and a slope for each covariate, "
                "for each component after the first."
            )
        self.components, self.covariates, self.slopes = tuple(components), names, rows
        self.name = name

    @property
    def max_dimension(self) -> float:
        return min(component.max_dimension for component in self.components)

    def weights(self, covariates: Any) -> jax.Array:
        """Return the weights (..., components) at covariates (..., len(self.covariates))."""
        values = _checked(covariates, self.covariates)
        if any(slope is None for row in self.slopes for slope in row):
            raise ValueError("The mixture has no value for some slopes. Pass them to Mixture().")
        slopes = jnp.array([[0.0] * (1 + len(self.covariates)), *self.slopes], float)
        return jnp.exp(jax.nn.log_softmax(slopes[:, 0] + values @ slopes[:, 1:].T) / 2)

    def evaluate(self, distance: jax.Array, lag: jax.Array) -> jax.Array:
        shares = self.weights(jnp.zeros(len(self.covariates))) ** 2
        first, *rest = (
            shares[j] * k.evaluate(distance, lag) for j, k in enumerate(self.components)
        )
        return sum(rest, first)

    def __repr__(self) -> str:
        given = any(slope is not None for row in self.slopes for slope in row)
        rest = f", slopes={self.slopes}" * given + f", name={self.name!r}" * bool(self.name)
        return f"Mixture({list(self.components)}, {list(self.covariates)}{rest})"

    def _parts(self) -> list[Any]:
        prefix = f"{self.name}_" * bool(self.name)
        slopes = [
            Slope(value, f"{prefix}{covariate}_slope_{number}")
            for number, row in enumerate(self.slopes, start=2)
            for covariate, value in zip(("Intercept", *self.covariates), row, strict=True)
        ]
        return [*self.components, *slopes]

    def _with_parts(self, parts: list[Any]) -> Kernel:
        count, width = len(self.components), 1 + len(self.covariates)
        values = [part.slope for part in parts[count:]]
        slopes = [values[start : start + width] for start in range(0, len(values), width)]
        return Mixture(parts[:count], self.covariates, slopes, name=self.name)


def covariates_of(kernel: Any) -> tuple[str, ...]:
    """List the covariates that a kernel depends on, in order of first appearance."""
    own = kernel.covariates if isinstance(kernel, Mixture) else ()
    parts = kernel._parts() if isinstance(kernel, Compound) else []
    return tuple(dict.fromkeys([*own, *(name for part in parts for name in covariates_of(part))]))


def expand(kernel: Kernel, covariates: Any) -> tuple[list[Kernel], jax.Array]:
    """Write a kernel as a weighted sum of stationary fields, at covariates (..., q).

    Returns the fields' kernels, and their weights (..., fields).
    """
    names = covariates_of(kernel)
    if covariates is None:
        raise ValueError(f"The kernel depends on {list(names)}. Give their values as covariates=.")
    values = _checked(covariates, names)

    def terms(kernel: Kernel) -> list[tuple[Kernel, jax.Array]]:
        if isinstance(kernel, Mixture):
            weights = kernel.weights(values[..., [names.index(n) for n in kernel.covariates]])
            nested = enumerate(map(terms, kernel.components))
            return [(k, weights[..., j] * w) for j, inner in nested for k, w in inner]
        if isinstance(kernel, Sum) and covariates_of(kernel):
            return terms(kernel.left) + terms(kernel.right)
        if isinstance(kernel, Product) and covariates_of(kernel):
            left, right = terms(kernel.left), terms(kernel.right)
            return [(Product(k, other), w * v) for k, w in left for other, v in right]
        return [(kernel, jnp.ones(values.shape[:-1]))]

    kernels, weights = zip(*terms(kernel), strict=True)
    return list(kernels), jnp.stack(weights, axis=-1)


def covariance_between(kernel: Kernel, distance: Any, lag: Any, one: Any, other: Any) -> jax.Array:
    """Evaluate (4) for points with covariates `one` and `other`, (..., q). All broadcast."""
    (kernels, weights), others = expand(kernel, one), expand(kernel, other)[1]
    first, *rest = (
        weights[..., j] * others[..., j] * field(distance, lag) for j, field in enumerate(kernels)
    )
    return sum(rest, first)


def effects(kernel: Kernel, distance: Any, lag: Any) -> jax.Array:
    """Return (13) with each covariate at 2, (3, q): ratios of the variance and two correlations."""
    between = functools.partial(covariance_between, kernel)
    return ratios_of(between, len(covariates_of(kernel)), distance, lag)


def ratios_of(between: Between, covariates: int, distance: float, lag: float) -> jax.Array:
    """Like `effects`, for any covariance that depends on so many `covariates`."""
    raised = 2 * jnp.eye(covariates)
    apart = distance * jnp.array([[0], [1], [0]]), lag * jnp.array([[0], [0], [1]])
    ratios = between(*apart, raised, raised) / between(*apart, 0 * raised, 0 * raised)
    return ratios.at[1:].divide(ratios[0])


def _checked(covariates: Any, names: tuple[str, ...]) -> jax.Array:
    if jnp.shape(covariates := jnp.asarray(covariates, float))[-1:] != (len(names),):
        raise ValueError(
            f"covariates must have a column for each of {list(names)}, but have shape "
            f"{covariates.shape}."
        )
    return covariates
