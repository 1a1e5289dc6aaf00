"""A skewed, heavy-tailed mixture proposal for independence Metropolis, and its fit.

In each component, the coordinates are standardised, bent by a sinh-arcsinh map, which takes up
skew and kurtosis, and whitened. A whitened coordinate is normal, but now and then drawn from a
wide Student t instead. Doing that coordinate by coordinate suits posteriors in which a few weakly
identified parameters stray while the others stay put.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from scipy.optimize import minimize
from scipy.special import logsumexp

from stgp.inference.mode import Laplace

_COMPONENTS = 3
_BLOCK = 1280  # Evidence is padded to a multiple of this, so that its fit compiles rarely.
_TAIL_WIDTH = 1.5
_RIDGE = 1.0  # Pulls a fit towards the Laplace approximation, about as a few draws would.


class Component(NamedTuple):
    """The fitted part of a proposal. All zeros is the Laplace approximation."""

    log_weight: Any
    skew: Any
    log_tail: Any
    shift: Any
    mixing: Any  # Lower triangular, with the logarithm on its diagonal.


class Proposal(NamedTuple):
    """A distribution of positions; `components` are stacked along a leading axis."""

    center: Any
    scale: Any  # Two Laplace standard deviations: where the bend sets in.
    whitener: Any  # Lower triangular.
    components: Component
    stray: Any  # The probability that a coordinate comes from the Student t.

    def sample(self, key: jax.Array) -> jax.Array:
        size = len(self.center)
        uniform = jax.random.uniform(key, (2 * size + 1,), minval=1e-16)
        chosen = jnp.sum(jnp.cumsum(jax.nn.softmax(self.components.log_weight))[:-1] < uniform[-1])
        part = jax.tree.map(lambda values: values[chosen], self.components)
        level = uniform[:size]
        student = _TAIL_WIDTH * (2 * level - 1) / jnp.sqrt(2 * level * (1 - level))
        white = jnp.where(uniform[size:-1] < self.stray, student, ndtri(level))
        bent = solve_triangular(self._matrix(part), white + part.shift, lower=True)
        angle = (jnp.arcsinh(bent) + part.skew) * jnp.exp(-part.log_tail)
        return self.center + self.scale * jnp.sinh(angle)

    def log_prob(self, position: jax.Array) -> jax.Array:
        """Evaluate the density at positions (draws, dimension)."""
        return self._log_prob_at(*self._angles(position))

    def _angles(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Do the part that no component changes: (dimension, draws), and the log Jacobian."""
        standard = ((position - self.center) / self.scale).T
        return jnp.arcsinh(standard), -jnp.log(self.scale[:, None] * jnp.hypot(1.0, standard)).sum(
            0
        )

    def _log_prob_at(self, angles: jax.Array, log_jacobian: jax.Array) -> jax.Array:
        def one(part: Component) -> jax.Array:
            matrix = self._matrix(part)
            growth = jnp.exp(angles * jnp.exp(part.log_tail)[:, None] - part.skew[:, None])
            white = matrix @ (growth - 1 / growth) / 2 - part.shift[:, None]
            normal = jnp.exp(-(white**2) / 2) / jnp.sqrt(2 * jnp.pi)
            spread = 2 + (white / _TAIL_WIDTH) ** 2
            student = 1 / (_TAIL_WIDTH * spread * jnp.sqrt(spread))  # Two degrees of freedom.
            density = ((1 - self.stray) * normal + self.stray * student) * (growth + 1 / growth) / 2
            constant = part.log_weight + jnp.sum(jnp.log(jnp.diag(matrix)) + part.log_tail)
            return jnp.log(density).sum(axis=0) + constant

        parts = jax.nn.logsumexp(jax.vmap(one)(self.components), axis=0)
        return parts + log_jacobian - jax.nn.logsumexp(self.components.log_weight)

    def _matrix(self, part: Component) -> jax.Array:
        return (
            jnp.tril(part.mixing, -1) + jnp.diag(jnp.exp(jnp.diag(part.mixing)))
        ) @ self.whitener


def laplace_proposal(laplace: Laplace, stray: float) -> Proposal:
    """Start from the Laplace approximation, with components just far enough apart to separate."""
    scale = 2 * np.linalg.norm(laplace.root, axis=1)
    root = laplace.root / scale[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(root @ root.T))
    zeros = np.zeros((_COMPONENTS, len(scale)))
    shift = np.random.default_rng(0).normal(0, 0.1, zeros.shape)
    mixing = np.zeros((_COMPONENTS, *whitener.shape))
    components = Component(np.zeros(_COMPONENTS), zeros, zeros, shift, mixing)
    return jax.device_put(Proposal(laplace.position, scale, whitener, components, np.array(stray)))


class Evidence(NamedTuple):
    """Positions (draws, dimension) that a proposal gave, and the log target density at each."""

    proposal: Proposal
    positions: np.ndarray
    log_target: np.ndarray


def refit(history: list[Evidence]) -> Proposal:
    """Fit the latest proposal's components to all the evidence so far.

    This minimises the importance-sampled divergence ``p log(p / q) - p + q`` between unnormalised
    densities. Like maximum likelihood it makes q cover p. Unlike it, every term vanishes where
    q = p, so a few hundred points are enough.
    """
    proposal = history[-1].proposal
    log_target = np.concatenate([item.log_target for item in history])
    count, padding = len(log_target), -len(log_target) % _BLOCK
    positions = np.concatenate([item.positions for item in history])
    positions = np.vstack([positions, np.tile(proposal.center, (padding, 1))])
    # All positions count as draws from the mixture of all proposals, which bounds their weights.
    shares = np.array([[len(item.log_target) / count] for item in history])
    sources = [_log_prob(item.proposal, positions) for item in history]
    log_source = logsumexp(sources, axis=0, b=shares)
    log_source[count:] = np.inf
    log_weight = np.append(log_target, np.zeros(padding)) - log_source
    # Capping the largest weights keeps a single lucky point from deciding the fit.
    log_weight = np.minimum(log_weight, np.sort(log_weight)[-3])
    if not np.isfinite(log_weight).any():
        return proposal
    weight = count * np.exp(log_weight - logsumexp(log_weight))
    start, unravel = ravel_pytree(proposal.components)
    fixed = jax.device_put((proposal, _angles(proposal, positions), weight, log_source))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, _divergence(flat, *fixed))
        return (float(value), gradient) if np.isfinite(gradient).all() else (np.inf, flat)

    best = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 150})
    return proposal._replace(components=unravel(best.x))


_log_prob, _angles = jax.jit(Proposal.log_prob), jax.jit(Proposal._angles)


@jax.jit
@jax.value_and_grad
def _divergence(
    flat: jax.Array, like: Proposal, angles: Any, weight: jax.Array, log_source: jax.Array
) -> jax.Array:
    components = ravel_pytree(like.components)[1](flat)
    # Fitted with thin tails, the components have to cover the target without their help.
    thin = like._replace(components=components, stray=jnp.array(0.005))
    log_ratio = thin._log_prob_at(*angles) - log_source
    # q is rescaled to the mass that is best for it, which takes p's unknown constant out.
    fit = weight.sum() * jax.nn.logsumexp(log_ratio) - weight @ jnp.where(weight > 0, log_ratio, 0)
    return fit + _RIDGE * flat @ flat
