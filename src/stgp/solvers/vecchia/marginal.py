"""A Vecchia regression's covariance ``A A' + inv(U'U)``, factorised for repeated use."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.solvers.indexed import Indexed
from stgp.solvers.vecchia.chunks import gather, scatter_add
from stgp.solvers.vecchia.covariance import bind
from stgp.solvers.vecchia.effects import StationIntercepts, effect_products, whole_gram
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weighted import Weighted
from stgp.solvers.vecchia.weights import share_weights


class Effects(NamedTuple):
    """The matrix A: the columns of a design, then of any indexed effects and station intercepts."""

    design: jax.Array
    intercepts: StationIntercepts | None
    indexed: tuple[Indexed, ...] = ()

    @property
    def size(self) -> int:
        intercepts = 0 if self.intercepts is None else self.intercepts.root.shape[1]
        return self.design.shape[1] + sum(len(term.root) for term in self.indexed) + intercepts

    def multiply(self, effects: jax.Array) -> jax.Array:
        total = self.design @ effects[: (start := self.design.shape[1])]
        for term in self.indexed:
            total += term.multiply(effects[start : (start := start + len(term.root))], len(total))
        if self.intercepts is None:
            return total
        return total + gather(self.intercepts.root @ effects[start:], self.intercepts.station)

    def multiply_transposed(self, values: jax.Array) -> jax.Array:
        found = [self.design.T @ values, *(t.multiply_transposed(values) for t in self.indexed)]
        if self.intercepts is not None:
            zeros = jnp.zeros((len(self.intercepts.root), *values.shape[1:]))
            found.append(
                self.intercepts.root.T @ scatter_add(zeros, self.intercepts.station, values)
            )
        return jnp.concatenate(found)


class Marginal(NamedTuple):
    """The distribution of ``A a + e``, for standard normal a and errors e that U whitens."""

    errors: Triangular
    effects: Effects
    white_design: jax.Array  # U times the design.
    factor: jax.Array  # The Cholesky factor of I + A'U'UA.

    def sample(self, key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (self.effects.size + len(self.white_design),))
        effects, innovations = jnp.split(white, [self.effects.size])
        return self.effects.multiply(effects) + self.errors.color(innovations)

    def log_density(self, values: jax.Array) -> jax.Array:
        innovations, effects = self._explain(values)
        squares = innovations @ innovations + effects @ effects + len(values) * math.log(math.tau)
        return self.errors.log_determinant() - jnp.log(jnp.diag(self.factor)).sum() - squares / 2

    def solve(self, values: jax.Array) -> jax.Array:
        """Multiply by the inverse of the covariance."""
        return self.errors.whiten_transposed(self._explain(values)[0])

    def _explain(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the innovations that the effects' posterior mean leaves, and that mean."""
        white = self.errors.whiten(values)
        if self.effects.intercepts is None and not self.effects.indexed:
            effects = cho_solve((self.factor, True), white @ self.white_design)
            return white - self.white_design @ effects, effects
        products = self.effects.multiply_transposed(self.errors.whiten_transposed(white))
        effects = cho_solve((self.factor, True), products)
        return white - self.errors.whiten(self.effects.multiply(effects)), effects


def factorize_marginal(
    kernel: Kernel | Weighted, nugget: ArrayLike, plan: VecchiaPlan, effects: Effects
) -> Marginal:
    """Factorise over a plan that is on one device."""
    source, plan = bind(kernel, nugget, plan)
    share, (design, intercepts, indexed) = plan.share, effects
    weights = share_weights(source, share.layout)
    errors = Triangular(plan.sets, plan.pattern, weights)
    white = lax.map(errors.whiten, design.T).T
    gram = whole_gram(
        effect_products(share, weights, white, intercepts, indexed), intercepts, indexed
    )
    return Marginal(errors, effects, white, jnp.linalg.cholesky(jnp.eye(len(gram)) + gram))
