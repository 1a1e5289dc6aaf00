"""The Vecchia approximation behind `stgp.solvers.interface`."""

import equinox as eqx
import jax
from jax.typing import ArrayLike

from stgp.kernels import Kernel
from stgp.solvers.vecchia.blocks import BlockPlan, block_density, block_gram, block_whitener
from stgp.solvers.vecchia.density import log_density
from stgp.solvers.vecchia.effects import whitened_gram
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.triangular import Triangular
from stgp.solvers.vecchia.weighted import Weighted
from stgp.solvers.vecchia.weights import whitener


class VecchiaCovariance(eqx.Module):
    """The covariance that conditioning sets imply, point by point or by Vecchia blocks.

    `kernel` may be a weighted sum of processes, and `nugget` one number or one for each row.
    """

    kernel: Kernel | Weighted
    nugget: ArrayLike
    plan: VecchiaPlan | BlockPlan

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        gram = block_gram if isinstance(self.plan, BlockPlan) else whitened_gram
        return gram(self.kernel, self.nugget, self.plan, columns)

    def log_density(self, values: jax.Array) -> jax.Array:
        """Return the density of values (n,). Its gradient is faster than by `gram`."""
        density = block_density if isinstance(self.plan, BlockPlan) else log_density
        return density(self.kernel, self.nugget, self.plan, values)

    def solve(self, columns: jax.Array) -> jax.Array:
        matrix = self.whitener()
        return jax.vmap(lambda one: matrix.whiten_transposed(matrix.whiten(one)), 1, 1)(columns)

    def precision_diagonal(self) -> jax.Array:
        return self.whitener().precision_diagonal()

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        matrix = self.whitener()
        return jax.vmap(matrix.color, 0, 1)(jax.random.normal(key, (count, len(matrix.sets))))

    def whitener(self) -> Triangular:
        """Factorise the conditioning sets, for a caller that solves many times."""
        build = block_whitener if isinstance(self.plan, BlockPlan) else whitener
        return build(self.kernel, self.nugget, self.plan)
