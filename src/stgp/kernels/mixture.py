"""A mixture of kernels whose weights depend on covariates, and how solvers take it apart."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stgp.kernels.base import Compound, Kernel, Parameter, Product, Slope, Sum

Between = Callable[[ArrayLike, ArrayLike, ArrayLike, ArrayLike], jax.Array]
"""A covariance, given a distance, a lag and two points' covariates (..., q). All broadcast."""


class Mixture(Compound):
    r"""A non-stationary kernel: a sum of processes whose weights depend on covariates.

    Two points with covariates :math:`x` and :math:`x'` have the covariance

    .. math::

        C(h, u; x, x') = \sum_j w_j(x) \, w_j(x') \, C_j(h, u), \qquad
        w_j(x)^2 = \frac{\exp(a_j + b_j^\top x)}{\sum_k \exp(a_k + b_k^\top x)},

    where :math:`a_1` and :math:`b_1` are 0. These are equations (4) and (12) of Reich et al.
    (2011), with any kernels as components. A mixture adds and multiplies like other kernels. Called
    with only a distance and a lag, it gives the covariance of points whose covariates are all 0.

    Parameters
    ----------
    components : list of Kernel
        The kernel :math:`C_j` of each process.
    covariates : list of str
        The covariates' names. A model reads these numeric columns, and standardises them.
    slopes : array_like of shape (components - 1, 1 + covariates), default None
        A row for each component after the first: its intercept :math:`a_j`, and then its slopes
        :math:`b_j`. They are named like `Intercept_slope_2` and `wind_slope_2`. A model estimates
        the entries left at None, which by default are all, with standard normal priors.
    name : str, default ""
        A prefix for the slopes' names. The components keep their own names.

    Raises
    ------
    TypeError
        If `components` is not a list of one or more kernels.
    ValueError
        If a covariate is named twice or is named "Intercept", or `slopes` has the wrong shape.

    Notes
    -----
    `stgp.DNNGP` takes a mixture in its response form, with conditioning sets that are not adaptive.
    Its summary lists each component's parameters, whose labels can switch if components are alike.

    In a program of your own, give the covariates' values as `covariates=` to
    `stgp.solvers.vecchia_plan` or `stgp.solvers.covariance_matrix`. Those do not standardise them.

    Examples
    --------
    >>> from stgp.kernels import Exponential, Mixture
    >>> kernel = Mixture([Exponential(), Exponential()], ["wind"])
    >>> list(kernel.parameters())
    ['variance', 'space_decay', 'variance_2', 'space_decay_2', 'Intercept_slope_2', 'wind_slope_2']
    """

    components: tuple[Kernel, ...]
    covariates: tuple[str, ...] = eqx.field(static=True)
    slopes: tuple[tuple[Parameter, ...], ...]

    def __init__(
        self,
        components: Sequence[Kernel],
        covariates: Sequence[str],
        slopes: Sequence[Sequence[Parameter]] | np.ndarray | jax.Array | None = None,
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

    def weights(self, covariates: ArrayLike) -> jax.Array:
        """Compute each component's weight at some values of the covariates.

        The result can be the `weights` of `stgp.distributions.StateSpace`.

        Parameters
        ----------
        covariates : array_like of shape (..., covariates)
            The values, in the order in which the mixture names the covariates.

        Returns
        -------
        jax.Array of shape (..., components)
            The weights. Their squares sum to 1 along the last axis.

        Raises
        ------
        ValueError
            If the last axis has the wrong length, or some slopes are still None.
        """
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

    def _kernels(self) -> list[Kernel]:
        return list(self.components)

    def _slopes(self) -> list[Slope]:
        prefix = f"{self.name}_" * bool(self.name)
        return [
            Slope(value, f"{prefix}{covariate}_slope_{number}")
            for number, row in enumerate(self.slopes, start=2)
            for covariate, value in zip(("Intercept", *self.covariates), row, strict=True)
        ]

    def _with_parts(self, kernels: list[Kernel], slopes: list[Slope]) -> Kernel:
        values, width = [part.slope for part in slopes], 1 + len(self.covariates)
        rows = [values[start : start + width] for start in range(0, len(values), width)]
        return Mixture(kernels, self.covariates, rows, name=self.name)


def covariates_of(kernel: object) -> tuple[str, ...]:
    """List the covariates that a kernel depends on, in order of first appearance."""
    own = kernel.covariates if isinstance(kernel, Mixture) else ()
    parts = kernel._kernels() if isinstance(kernel, Compound) else []
    return tuple(dict.fromkeys([*own, *(name for part in parts for name in covariates_of(part))]))


def expand(kernel: Kernel, covariates: ArrayLike | None) -> tuple[list[Kernel], jax.Array]:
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


def covariance_between(
    kernel: Kernel, distance: ArrayLike, lag: ArrayLike, one: ArrayLike, other: ArrayLike
) -> jax.Array:
    """Evaluate a kernel for points with covariates `one` and `other`, (..., q). All broadcast."""
    (kernels, weights), others = expand(kernel, one), expand(kernel, other)[1]
    first, *rest = (
        weights[..., j] * others[..., j] * field(distance, lag) for j, field in enumerate(kernels)
    )
    return sum(rest, first)


def ratios_of(between: Between, covariates: int, distance: float, lag: float) -> jax.Array:
    """Return the ratios (13) of Reich et al. (2011), as each covariate goes from 0 to 2.

    The rows of the result (3, covariates) are those of the variance, of the correlation at
    `distance`, and of the correlation at `lag`.
    """
    raised = 2 * jnp.eye(covariates)
    apart = distance * jnp.array([[0], [1], [0]]), lag * jnp.array([[0], [0], [1]])
    ratios = between(*apart, raised, raised) / between(*apart, 0 * raised, 0 * raised)
    return ratios.at[1:].divide(ratios[0])


def _checked(covariates: ArrayLike, names: tuple[str, ...]) -> jax.Array:
    if jnp.shape(covariates := jnp.asarray(covariates, float))[-1:] != (len(names),):
        raise ValueError(
            f"covariates must have a column for each of {list(names)}, but have shape "
            f"{covariates.shape}."
        )
    return covariates
