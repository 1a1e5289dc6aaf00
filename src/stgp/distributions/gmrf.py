"""Intrinsic Markov random fields, with exact sum-to-zero constraints."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from stgp._runtime import require_float64
from stgp.distributions.stacking import Stackable
from stgp.solvers.gmrf.structure import Structure, random_walk_structure


def _along_axes(matrices: list[np.ndarray], array: jax.Array) -> jax.Array:
    """Multiply each of the array's last axes by one of the matrices."""
    if matrices[0].ndim > 2:  # Stacked by a scan, like the array.
        return jax.vmap(_along_axes)(matrices, array)
    for matrix in reversed(matrices):
        array = jnp.moveaxis(array @ matrix, -1, -len(matrices))
    return array


class _Spanned:
    """Holds a basis for each axis, as a pytree."""

    def __init__(self, bases: list[np.ndarray]) -> None:
        self.bases = bases

    def tree_flatten(self) -> tuple[tuple[list[np.ndarray]], object]:
        return (self.bases,), (("bases",), {})


class _Span(_Spanned, constraints.Constraint):
    """The constraint that an array lies in the span of the bases."""

    @property
    def event_dim(self) -> int:
        return len(self.bases)

    def __call__(self, value: jax.Array) -> jax.Array:
        embed, axes = _Embed(self.bases), tuple(range(-self.event_dim, 0))
        error = jnp.abs(embed(embed.inv(value)) - value).max(axis=axes)
        return error <= 1e-8 * jnp.abs(value).max(axis=axes)

    def feasible_like(self, prototype: jax.Array) -> jax.Array:
        return jnp.zeros_like(prototype)


class _Embed(_Spanned, transforms.Transform):
    """The map from coordinates in the bases, which are orthonormal, to arrays."""

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.bases))

    @property
    def codomain(self) -> constraints.Constraint:
        return _Span(self.bases)

    def __call__(self, x: jax.Array) -> jax.Array:
        return _along_axes([basis.mT for basis in self.bases], x)

    def _inverse(self, y: jax.Array) -> jax.Array:
        return _along_axes(self.bases, y)

    def log_abs_det_jacobian(
        self, x: jax.Array, y: jax.Array, intermediates: object = None
    ) -> jax.Array:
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

    def __init__(self, structures: list[Structure], variance: ArrayLike) -> None:
        require_float64()
        if not all(isinstance(structure, Structure) for structure in structures):
            raise TypeError("A structure must come from stgp.solvers.car_structure.")
        self.structures, self._variance = structures, variance
        super().__init__(jnp.shape(variance), tuple(len(one.vectors) for one in structures))

    @property
    def support(self) -> constraints.Constraint:
        return _Span([structure.vectors for structure in self.structures])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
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
    r"""The intrinsic conditional autoregression (CAR) on a graph, with one value for each node.

    .. math:: p(x) \propto \exp\left(-\frac{1}{2 \sigma^2} \sum_{i < j} a_{ij} (x_i - x_j)^2\right)

    Here :math:`a_{ij}` is the graph's adjacency matrix. The values sum to zero over each connected
    component of the graph, so an isolated node is 0. `log_prob` is the normalised density on that
    subspace, and samplers move inside it.

    Parameters
    ----------
    structure : Structure
        The graph, from `stgp.solvers.car_structure`.
    variance : float or array, default 1.0
        The variance :math:`\sigma^2`, by which the structure matrix is divided to give the
        precision. An array gives a batch of distributions.

    Raises
    ------
    TypeError
        If a structure is not a `stgp.solvers.Structure`.

    Examples
    --------
    >>> import jax
    >>> from stgp.distributions import IntrinsicCAR
    >>> from stgp.solvers import car_structure
    >>> regions = car_structure([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> x = IntrinsicCAR(regions, 0.5).sample(jax.random.key(0))
    >>> x.shape, bool(abs(x.sum()) < 1e-12)
    ((3,), True)
    """

    def __init__(self, structure: Structure, variance: ArrayLike = 1.0) -> None:
        super().__init__([structure], variance)


class RandomWalk(_Intrinsic):
    r"""A first-order random walk whose values sum to zero.

    .. math:: p(x) \propto \exp\left(-\frac{1}{2 \sigma^2} \sum_t (x_{t + 1} - x_t)^2\right)

    `log_prob` is the normalised density on the subspace where the sum is zero, and samplers move
    inside it.

    Parameters
    ----------
    length : int
        The number of evenly spaced values.
    variance : float or array, default 1.0
        The variance :math:`\sigma^2` of a step. An array gives a batch of distributions.

    Raises
    ------
    ValueError
        If `length` is not a whole number from 1 to 5,000.
    """

    def __init__(self, length: int, variance: ArrayLike = 1.0) -> None:
        super().__init__([random_walk_structure(length)], variance)


class KroneckerInteraction(_Intrinsic):
    r"""The interaction of two intrinsic fields, such as months by regions, as a matrix of values.

    Its precision is :math:`(R_1 \otimes R_2) / \sigma^2`, for two structure matrices, and its rank
    is the product of their ranks. Each column meets the sum-to-zero constraints of `rows`, and each
    row those of `columns`. `log_prob` is the normalised density on that subspace, and samplers move
    inside it.

    Parameters
    ----------
    rows : Structure
        The structure :math:`R_1` along the first axis, from `stgp.solvers.random_walk_structure` or
        `stgp.solvers.car_structure`.
    columns : Structure
        The structure :math:`R_2` along the second axis.
    variance : float or array, default 1.0
        The variance :math:`\sigma^2`. An array gives a batch of distributions.

    Raises
    ------
    TypeError
        If a structure is not a `stgp.solvers.Structure`.
    """

    def __init__(self, rows: Structure, columns: Structure, variance: ArrayLike = 1.0) -> None:
        super().__init__([rows, columns], variance)
