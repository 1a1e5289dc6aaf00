"""A nearest-neighbour Gaussian process as a NumPyro distribution."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp._runtime import require_float64
from stgp.distributions.stacking import Stackable
from stgp.kernels import Kernel
from stgp.solvers.devices import lies_elsewhere
from stgp.solvers.vecchia.adaptive import AdaptivePlan
from stgp.solvers.vecchia.blocks import BlockPlan
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.rows import refuse_unequal
from stgp.solvers.vecchia.solver import VecchiaCovariance
from stgp.solvers.vecchia.weighted import Weighted


class Vecchia(Stackable):
    r"""A nearest-neighbour Gaussian process: the Vecchia approximation to a normal distribution.

    The values are a mean, plus a weighted sum of independent Gaussian processes, plus noise:

    .. math::

        y_i = \mu_i + \sum_j w_{ij} f_j(s_i, t_i) + \varepsilon_i, \qquad
        \varepsilon_i \sim N(0, \tau_i^2).

    Their joint density is replaced by :math:`\prod_i p(y_i \mid y_{N(i)})`, where :math:`N(i)` is
    the conditioning set that the plan gives point :math:`i`. That is equation (3.2) of Datta et al.
    (2016). Values are in the order in which the points were given to the plan.

    Parameters
    ----------
    kernel : Kernel or list of Kernel
        The covariance function, with values for all its parameters, or a list with one for each
        process.
    plan : VecchiaPlan, BlockPlan or AdaptivePlan
        The n points and their conditioning sets, from `stgp.solvers.vecchia_plan`,
        `stgp.solvers.block_plan` or `stgp.solvers.adaptive_plan`.
    nugget : float or array of shape (n,), default 0.0
        The variance :math:`\tau^2` of the noise. It must be positive where points coincide, or have
        no weight.
    weights : array of shape (n, processes), default None
        The weights :math:`w_{ij}`. By default they are all 1.
    loc : float or array of shape (n,), default 0.0
        The mean :math:`\mu`.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each value.

    Raises
    ------
    TypeError
        If `kernel` is neither a kernel nor a list of kernels.
    ValueError
        If an array has the wrong shape, a nugget is negative, or a nugget or a weight differs
        between rows that the plan gives one label. `log_prob` and `sample` also raise it if a
        parameter is None, or the kernel is not positive definite in the plan's dimension.

    Notes
    -----
    The density is differentiable in the kernel's parameters, the nugget, the weights and the mean,
    in reverse mode only: `jax.grad` works, and `jax.jvp` and `jax.hessian` do not. For a batch of
    parameters, use `jax.vmap`.

    Pass the plan as an argument of your program, so that it is not compiled in as a constant. A
    large plan shares its work among the cores or devices, unless each device already has a chain.

    Under `jit`, a nugget or weights that differ within a label make the density NaN. The gradient
    for all the rows of a label goes to the first, so compute their values from shared parameters.

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from stgp.distributions import Vecchia
    >>> from stgp.kernels import Exponential
    >>> from stgp.solvers import vecchia_plan
    >>> coords = np.random.default_rng(0).uniform(0, 100, (50, 2))
    >>> plan = vecchia_plan(coords, neighbors=5)
    >>> readings = Vecchia(Exponential(1.0, 0.05), plan, nugget=0.1, loc=4.0)
    >>> y = readings.sample(jax.random.key(0))
    >>> y.shape
    (50,)
    >>> bool(np.isfinite(readings.log_prob(y)))
    True
    """

    support = constraints.real_vector
    pytree_data_fields = ("kernel", "plan", "nugget", "weights", "loc")

    def __init__(
        self,
        kernel: Kernel | Sequence[Kernel],
        plan: VecchiaPlan | BlockPlan | AdaptivePlan,
        *,
        nugget: ArrayLike = 0.0,
        weights: ArrayLike | None = None,
        loc: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        fields = list(kernel) if isinstance(kernel, Sequence) else [kernel]
        if not fields or not all(isinstance(field, Kernel) for field in fields):
            raise TypeError(f"kernel must be a kernel, or a list of them, not {kernel!r}.")
        total = functools.reduce(operator.add, fields)
        plan = plan.select(total) if isinstance(plan, AdaptivePlan) else plan
        size = len(plan.rows if isinstance(plan, BlockPlan) else plan.sets)
        nugget, weights = _as_array(nugget), None if weights is None else _as_array(weights)
        for name, value in (("nugget", nugget), ("loc", loc)):
            if (shape := jnp.shape(value)) not in {(), (size,)}:
                raise ValueError(f"{name} must be a scalar or have shape ({size},), not {shape}.")
        if weights is not None and (shape := jnp.shape(weights)) != (size, len(fields)):
            raise ValueError(
                f"weights must have shape ({size}, {len(fields)}), with a column for each kernel, "
                f"not {shape}."
            )
        if isinstance(plan, VecchiaPlan):
            refuse_unequal("nugget", nugget, plan)
            refuse_unequal("weights", 1.0 if weights is None else weights, plan)
        self.kernel: Kernel | list[Kernel] = total if weights is None else fields
        self.plan, self.nugget, self.weights, self.loc = plan, nugget, weights, loc
        super().__init__(event_shape=(size,), validate_args=validate_args)
        known = not isinstance(nugget, jax.core.Tracer)
        if self._validate_args and known and not np.all(np.asarray(nugget) >= 0):
            raise ValueError("Got an invalid nugget: a variance cannot be negative or NaN.")

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.loc, self.event_shape)

    def _is_stacked(self) -> bool:
        rows = self.plan.rows if isinstance(self.plan, BlockPlan) else self.plan.pattern
        return rows.ndim > 1

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        return over_batch(self._solver().log_density, self.center(value))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        solver = self._solver()
        # The solver checks which devices its own inputs lie on, and `loc` is not among those.
        if self.plan.devices > 1 and lies_elsewhere(self.loc):
            solver = dataclasses.replace(solver, plan=dataclasses.replace(self.plan, devices=1))
        draws = solver.sample(key, math.prod(sample_shape))
        return jnp.asarray(self.loc) + draws.T.reshape(sample_shape + self.event_shape)

    def center(self, value: ArrayLike) -> jax.Array:
        """Subtract the mean from values.

        Parameters
        ----------
        value : array of shape (..., n)
            Values at the plan's points.

        Returns
        -------
        jax.Array of shape (..., n)
            The values less `loc`.

        Raises
        ------
        ValueError
            If the number of values is not the plan's.
        """
        return subtract_mean(value, self.loc, self.event_shape[0], "points")

    def _solver(self) -> VecchiaCovariance:
        if isinstance(self.kernel, Kernel):
            return VecchiaCovariance(self.kernel, self.nugget, self.plan)
        weighted = Weighted(self.kernel, jnp.asarray(self.weights))
        return VecchiaCovariance(weighted, self.nugget, self.plan)


def _as_array(values: ArrayLike) -> ArrayLike:
    """Convert a list or a table's columns, and leave all else as it is."""
    if isinstance(values, jax.Array | np.ndarray) or not hasattr(values, "__len__"):
        return values
    return jnp.asarray(values, float)


def subtract_mean(value: ArrayLike, loc: ArrayLike, size: int, unit: str) -> jax.Array:
    """Centre values (..., size). An error calls what the plan holds its `unit`, such as rows."""
    if jnp.shape(value)[-1:] != (size,):
        raise ValueError(
            f"The plan has {size} {unit}, but the values have shape {jnp.shape(value)}. "
            "Build the plan from the rows that have values."
        )
    return jnp.asarray(value, float) - loc


def over_batch(function: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """Apply a function of one vector along the last axis."""
    for _ in values.shape[:-1]:
        function = jax.vmap(function)
    return function(values)
