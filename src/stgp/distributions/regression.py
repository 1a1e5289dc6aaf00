"""A regression with Vecchia errors, whose Gaussian effects are integrated out."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from stgp.distributions.stacking import Stackable
from stgp.distributions.vecchia import Vecchia, over_batch
from stgp.solvers.interface import Likelihood
from stgp.solvers.vecchia.blocks import BlockPlan
from stgp.solvers.vecchia.effects import (
    Integrated,
    StationIntercepts,
    integrate_gram,
    whitened_gram,
)
from stgp.solvers.vecchia.solver import VecchiaCovariance


class Collapsed(Stackable):
    """A distribution from which standard normal effects have been integrated out."""

    design: jax.Array

    def _is_stacked(self) -> bool:
        return self.design.ndim > 2

    def _log_prob(self, value: ArrayLike) -> jax.Array:
        if jnp.ndim(value) == 1:
            return self._integrate(value).log_density
        return over_batch(lambda row: self._integrate(row).log_density, jnp.asarray(value))

    def posterior(self, value: ArrayLike) -> Distribution:
        """Return the posterior of the effects that were integrated out.

        Parameters
        ----------
        value : array of shape (n,)
            The observed values.

        Returns
        -------
        numpyro.distributions.Distribution
            A multivariate normal distribution, with `mean`, `sample` and `log_prob`. It is that of
            the effects with standard normal priors: one for each column of `design`, and then one
            for each column of any `root`. Mark a sample site that draws from it with
            `infer=stgp.inference.COMPOSED`, so that stgp's samplers draw it directly.

        Raises
        ------
        ValueError
            If the number of values is not the plan's.
        """
        integrated = self._integrate(value)
        return _EffectsPosterior(integrated.factor, integrated.shift)

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        """Return the errors' solver, and values (n,) less the known part of their mean."""
        raise NotImplementedError

    def _compute(self, value: ArrayLike) -> Integrated:
        solver, centered = self._errors(value)
        return integrate_gram(*solver.gram(jnp.column_stack([centered, self.design])))

    @staticmethod
    def _checked_design(errors: Distribution, design: ArrayLike) -> jax.Array:
        if jnp.ndim(design) != 2 or jnp.shape(design)[:1] != errors.event_shape:
            raise ValueError(
                f"design must have shape ({errors.event_shape[0]}, p), not {jnp.shape(design)}."
            )
        return jnp.asarray(design, float)

    def _integrate(self, value: ArrayLike) -> Integrated:
        # A program asks for the posterior and the density of the same values: do the work once.
        last = getattr(self, "_last", None)
        if last is not None and last[0] is value:
            return last[1]
        result = self._compute(value)
        if isinstance(value, jax.core.Tracer):  # Anything else may change, or outlive the trace.
            self._last = value, result
        return result


class VecchiaRegression(Collapsed):
    r"""A regression with `Vecchia` errors, whose coefficients are integrated out exactly.

    It is the marginal distribution of

    .. math:: y_i = (X a)_i + (R b)_{k(i)} + e_i, \qquad a \sim N(0, I), \quad b \sim N(0, I),

    where :math:`R b` holds any station intercepts, and :math:`k(i)` is the station of row
    :math:`i`. `posterior` gives the distribution of :math:`a` and then :math:`b`, given the values.
    The cost is cubic in the number of those effects, and linear in the number of rows.

    Parameters
    ----------
    errors : Vecchia
        The distribution of :math:`e`, with any known part of the mean as its `loc`.
    design : array of shape (n, p)
        The matrix :math:`X`. To give a coefficient a prior standard deviation other than 1,
        multiply its column by that number.
    station : array of int of shape (n,), default None
        Each row's station, counted from 0. By default there are no station intercepts.
    root : array of shape (stations, stations), default None
        A square root :math:`R` of the station intercepts' covariance, such as its Cholesky factor.
    validate_args : bool, default None
        Whether to check the arguments, as in NumPyro. None follows NumPyro's own setting.

    Attributes
    ----------
    mean : jax.Array of shape (n,)
        The mean of each value, which is that of `errors`.

    Raises
    ------
    ValueError
        If `design` has the wrong shape, only one of `station` and `root` is given, or they are
        given with a plan from `stgp.solvers.block_plan`.

    Examples
    --------
    >>> import numpy as np
    >>> from stgp.distributions import Vecchia, VecchiaRegression
    >>> from stgp.kernels import Exponential
    >>> from stgp.solvers import vecchia_plan
    >>> rng = np.random.default_rng(0)
    >>> coords, x = rng.uniform(0, 100, (50, 2)), rng.normal(size=50)
    >>> errors = Vecchia(Exponential(0.1, 0.05), vecchia_plan(coords, neighbors=5), nugget=0.1)
    >>> prior_sd = 10.0
    >>> readings = VecchiaRegression(errors, prior_sd * np.column_stack([np.ones(50), x]))
    >>> coefficients = prior_sd * readings.posterior(3 + 2 * x).mean
    >>> coefficients.round().tolist()
    [3.0, 2.0]
    """

    support = constraints.real_vector
    pytree_data_fields = ("errors", "design", "levels")

    def __init__(
        self,
        errors: Vecchia,
        design: ArrayLike,
        *,
        station: ArrayLike | None = None,
        root: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (station is None) != (root is None):
            raise ValueError("Give both station and root, or neither.")
        if station is not None and isinstance(errors.plan, BlockPlan):
            raise ValueError(
                "A plan from block_plan has no stations. Use stgp.solvers.vecchia_plan."
            )
        self.errors, self.design = errors, self._checked_design(errors, design)
        self.levels = (
            None if root is None else StationIntercepts(jnp.asarray(station), jnp.asarray(root))
        )
        super().__init__(event_shape=errors.event_shape, validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        return self.errors.mean

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        error_key, design_key, station_key = jax.random.split(key, 3)
        effects = jax.random.normal(design_key, (*sample_shape, self.design.shape[1]))
        total = self.errors.sample(error_key, sample_shape) + effects @ self.design.T
        if self.levels is None:
            return total
        effects = jax.random.normal(station_key, (*sample_shape, len(self.levels.root)))
        return total + (effects @ self.levels.root.T)[..., self.levels.station]

    def _errors(self, value: ArrayLike) -> tuple[VecchiaCovariance, jax.Array]:
        return self.errors._solver(), self.errors.center(value)

    def _compute(self, value: ArrayLike) -> Integrated:
        if self.levels is None:
            return super()._compute(value)
        # The stations' indicators are columns too, but are never formed.
        solver, centered = self._errors(value)
        columns = jnp.column_stack([centered, self.design])
        return integrate_gram(
            *whitened_gram(solver.kernel, solver.nugget, solver.plan, columns, self.levels)
        )


class _EffectsPosterior(Distribution):
    """The normal distribution under which ``factor.T @ x - shift`` is standard normal."""

    support = constraints.real_vector
    pytree_data_fields = ("factor", "shift")

    def __init__(self, factor: jax.Array, shift: jax.Array) -> None:
        self.factor, self.shift = factor, shift
        super().__init__(event_shape=shift.shape)

    @property
    def mean(self) -> jax.Array:
        return self._solve(self.shift)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, sample_shape + self.event_shape)
        return over_batch(self._solve, self.shift + noise)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        standard = jax.scipy.stats.norm.logpdf(value @ self.factor - self.shift)
        return (standard + jnp.log(jnp.diag(self.factor))).sum(axis=-1)

    def _solve(self, rhs: jax.Array) -> jax.Array:
        return solve_triangular(self.factor, rhs, lower=True, trans="T")
