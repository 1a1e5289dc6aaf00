"""A regression with dense or independent errors, whose Gaussian effects are integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from stgp.distributions.regression import Collapsed
from stgp.solvers.dense import Factored
from stgp.solvers.independent import Independent
from stgp.solvers.interface import Likelihood


class LinearGaussian(Collapsed):
    """The distribution of ``loc + design @ a + errors``, for standard normal effects a.

    `root` is the Cholesky factor (n, n) of the errors' covariance, or their standard deviations.
    """

    support = constraints.real_vector
    pytree_data_fields = ("loc", "design", "root")

    def __init__(self, loc: jax.Array, design: jax.Array, root: jax.Array) -> None:
        self.loc, self.design, self.root = loc, design, root
        super().__init__(event_shape=(len(design),))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        white = jax.random.normal(key, (*sample_shape, sum(self.design.shape)))
        errors, effects = jnp.split(white, [len(self.design)], axis=-1)
        errors = errors @ self.root.T if self.root.ndim == 2 else errors * self.root
        return self.loc + effects @ self.design.T + errors

    def _errors(self, value: ArrayLike) -> tuple[Likelihood, jax.Array]:
        solver = Factored(self.root) if self.root.ndim == 2 else Independent(self.root**2)
        return solver, jnp.asarray(value) - self.loc
