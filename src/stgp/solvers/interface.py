"""What every solver offers, and the rule for conditioning that is written against it.

A solver stands for S, the covariance of n readings. Each reading is a weighted sum of independent
Gaussian processes, plus noise of its own. Its operations take and give k columns at a time.
"""

from typing import Protocol, TypeVar

import jax

Targets_contra = TypeVar("Targets_contra", contravariant=True)
"""New points, laid out as one kind of solver needs them."""


class Likelihood(Protocol):
    """What fitting, leave-one-out and cross-validation need."""

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the normal log density at zero, and ``columns.T @ inv(S) @ columns`` (k, k)."""

    def solve(self, columns: jax.Array) -> jax.Array:
        """Return ``inv(S) @ columns``, (n, k)."""

    def precision_diagonal(self) -> jax.Array:
        """Return the diagonal of ``inv(S)``, (n,)."""

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """Draw readings (n, count) from the prior."""


class Predictive(Protocol[Targets_contra]):
    """What prediction needs. Values at targets are (points, processes, k), and not weighted."""

    def solve(self, columns: jax.Array) -> jax.Array:
        """Return ``inv(S) @ columns``, (n, k)."""

    def cross(self, targets: Targets_contra, columns: jax.Array) -> jax.Array:
        """Multiply columns (n, k) by the covariance of each process at the targets with them."""

    def sample_with(
        self, targets: Targets_contra, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        """Draw readings (n, count) from the prior, jointly with the processes at the targets."""


def condition(
    solver: Predictive[Targets_contra],
    targets: Targets_contra,
    residuals: jax.Array,
    key: jax.Array | None = None,
) -> jax.Array:
    """Draw the processes (points, processes, k), given each column of readings (n, k).

    A draw from the prior is moved by the kriged difference between the readings and simulated
    ones (Matheron's rule). Without a key, the result is the kriging mean.
    """
    if key is None:
        return solver.cross(targets, solver.solve(residuals))
    simulated, prior = solver.sample_with(targets, key, residuals.shape[1])
    return prior + solver.cross(targets, solver.solve(residuals - simulated))


def leave_one_out(solver: Likelihood, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the errors (n, k) and variances (n,) of each reading predicted from all the others."""
    variance = 1 / solver.precision_diagonal()
    return variance[:, None] * solver.solve(residuals), variance
