"""Intrinsic Markov random fields, with exact sum-to-zero constraints."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from stgp._runtime import require_float64
from stgp.distributions.stacking import Stackable
from stgp.solvers.gmrf.structure import Structure, random_walk_structure


def _along_axes(matrices: list[Any], array: Any) -> jax.Array:
    """Multiply each of the array's last axes by one of the matrices."""
    if matrices[0].ndim > 2:  # Stacked by a scan, like the array.
        return jax.vmap(_along_axes)(matrices, array)
    for matrix in reversed(matrices):
        array = jnp.moveaxis(array @ matrix, -1, -len(matrices))
    return array


class _Spanned:
    """Holds a basis for each axis, as a pytree."""

    def __init__(self, bases: list[Any]) -> None:
        self.bases = bases

    def tree_flatten(self) -> Any:
        return (self.bases,), (("bases",), {})


class _Span(_Spanned, constraints.Constraint):
    """The arrays that those bases span."""

    @property
    def event_dim(self) -> int:
        return len(self.bases)

    def __call__(self, value: Any) -> Any:
        embed, axes = _Embed(self.bases), tuple(range(-self.event_dim, 0))
        error = jnp.abs(embed(embed.inv(value)) - value).max(axis=axes)
        return error <= 1e-8 * jnp.abs(value).max(axis=axes)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


class _Embed(_Spanned, transforms.Transform):
    """From coordinates in those bases, which are orthonormal, to arrays."""

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, len(self.bases))

    @property
    def codomain(self) -> Any:
        return _Span(self.bases)

    def __call__(self, x: Any) -> Any:
        return _along_axes([basis.mT for basis in self.bases], x)

    def _inverse(self, y: Any) -> Any:
        return _along_axes(self.bases, y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.zeros(x.shape[: -len(self.bases)])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[: -len(self.bases)], *(basis.shape[-2] for basis in self.bases)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[: -len(self.bases)], *(basis.shape[-1] for basis in self.bases)


biject_to.register(_Span, lambda span: _Embed(span.bases))


class _Intrinsic(Stackable):
    """A field whose precision is the Kronecker product of structures, over a variance."""

    pytree_data_fields = ("structures", "_variance")
    has_rsample = True

    def __init__(self, structures: list[Structure], variance: Any) -> None:
        require_float64()
        if not all(isinstance(structure, Structure) for structure in structures):
            raise TypeError("A structure must come from stgp.solvers.car_structure.")
        self.structures, self._variance = structures, variance
        super().__init__(jnp.shape(variance), tuple(len(one.vectors) for one in structures))

    @property
    def support(self) -> Any:
        return _Span([structure.vectors for structure in self.structures])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        variances = self._mode_variances()
        white = jax.random.normal(key, sample_shape + variances.shape)
        return biject_to(self.support)(jnp.sqrt(variances) * white)

    def _is_stacked(self) -> bool:
        return jnp.ndim(self.structures[0].values) > 1

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        variances, modes = self._mode_variances(), biject_to(self.support).inv(value)
        terms = modes**2 / variances + jnp.log(math.tau * variances)
        return -terms.sum(axis=tuple(range(-self.event_dim, 0))) / 2

    def _mode_variances(self) -> jax.Array:
        gains = [1 / structure.values for structure in self.structures]
        return functools.reduce(lambda a, b: a[..., None] * b, gains, jnp.asarray(self._variance))


class IntrinsicCAR(_Intrinsic):
    """The intrinsic CAR on a graph: its precision is the structure matrix over `variance`.

    It sums to zero over each connected component, so an isolated node is 0. `log_prob` is the
    normalised density on that subspace, and samplers move inside it.
    """

    def __init__(self, structure: Structure, variance: Any = 1.0) -> None:
        super().__init__([structure], variance)


class RandomWalk(_Intrinsic):
    """A first-order random walk of `length` values that sum to zero. Its steps have `variance`."""

    def __init__(self, length: int, variance: Any = 1.0) -> None:
        super().__init__([random_walk_structure(length)], variance)


class KroneckerInteraction(_Intrinsic):
    """A matrix whose precision is the Kronecker product of two structures, over `variance`.

    It meets the constraints of `rows` down each column, and those of `columns` along each row. Its
    rank is the product of their ranks.
    """

    def __init__(self, rows: Structure, columns: Structure, variance: Any = 1.0) -> None:
        super().__init__([rows, columns], variance)
