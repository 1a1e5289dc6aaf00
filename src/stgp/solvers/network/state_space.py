"""The Kalman filter, for weighted sums of separable fields that are Markov in time.

The state holds every field at every place. The filter is a Cholesky factorisation of the readings'
covariance, with a matrix block for each time. Let H be the weights of a time's readings, P the
state's covariance given earlier ones, and F the decay from time s to time t. The factor has
``L = chol(HPH' + noise)`` on its diagonal, and ``H_t F G_s'`` below, where ``G = inv(L) H P``.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular

from stgp.solvers.dense import covariance_matrix
from stgp.solvers.native import library
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.native import kalman_filter, unless_differentiated
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.network.smoother import smoothed_gram

_MAX_BYTES = 8e9  # For a gradient, which holds the state's covariance at every time.

_Pair = tuple[jax.Array, jax.Array]
_Factors = tuple[_Pair, jax.Array, jax.Array]


class _Moment(NamedTuple):
    """One time's readings. An empty slot has weights 0, and noise 1."""

    kept: jax.Array  # (state,): the decay since the time before.
    entries: jax.Array  # (slots, fields): where in the state each reading looks.
    weights: jax.Array
    noise: jax.Array

    def observe(self, states: jax.Array) -> jax.Array:
        """Multiply columns (state, k) by H."""
        pairs = zip(self.weights.T, self.entries.T, strict=True)
        return sum(w[:, None] * states.at[e].get(mode="promise_in_bounds") for w, e in pairs)  # type: ignore[return-value]


class MarkovSum(NetworkCovariance):
    """A covariance whose every operation takes time linear in the length of the calendar.

    If it is `reverse_only`, gradients are faster, and there are no other derivatives.
    """

    reverse_only: bool = eqx.field(static=True, default=False)

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.reverse_only and library.in_use():
            log_root, gram = smoothed_gram(*self._inputs(columns))
        else:
            log_root, gram = unless_differentiated(kalman_filter, _gram, *self._inputs(columns))
        return -(log_root + len(columns) * math.log(math.tau) / 2), gram

    def solve(self, columns: jax.Array) -> jax.Array:
        def step(
            later: jax.Array, now: tuple[_Moment, jax.Array, jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            moment, root, gain, white = now
            solved = solve_triangular(root, white - gain @ later, lower=True, trans="T")
            later = later.at[moment.entries].add(moment.weights[..., None] * solved[:, None])
            return moment.kept[:, None] * later, solved

        (roots, _), gains, white = _filter(*self._inputs(columns))
        steps, last = (self._moments(), roots, gains, white), (gains.shape[2], columns.shape[1])
        solved = lax.scan(step, jnp.zeros(last), steps, reverse=True)[1]
        return solved[self.plan.moment, self.plan.slot]

    def _moments(self) -> _Moment:
        plan, count = self.plan, len(self.plan.sites)
        kept = jnp.stack([field.persistence(plan.calendar) for field in self.fields], axis=1)
        return _Moment(
            jnp.repeat(kept, count, axis=1),
            plan.to_slots(plan.site[:, None] + count * jnp.arange(len(self.fields))),
            plan.to_slots(self.weights),
            plan.to_slots(self.noise, 1.0),
        )

    def _inputs(self, columns: jax.Array) -> tuple[jax.Array, _Moment, jax.Array]:
        """Return what a filter takes: the state's prior covariance, and each time's readings."""
        prior = block_diag(*(covariance_matrix(f.space, self.plan.sites) for f in self.fields))
        return prior, self._moments(), self.plan.to_slots(columns)


def _gram(prior: jax.Array, moments: _Moment, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    (_, log_roots), _, white = _filter(prior, moments, values)
    white = white.reshape(-1, values.shape[2])
    return log_roots.sum(), white.T @ white


def _filter(prior: jax.Array, moments: _Moment, values: jax.Array) -> _Factors:
    """Return each time's L with its log determinant, G, and innovations."""
    size = len(prior)

    @jax.checkpoint
    def step(state: _Pair, now: tuple[_Moment, jax.Array]) -> tuple[_Pair, _Factors]:
        # `explained` is the prior covariance less P. Unlike P, it only decays between times.
        (explained, mean), (moment, values) = state, now
        explained *= moment.kept[:, None] * moment.kept
        mean *= moment.kept[:, None]
        cross = moment.observe(prior - explained)
        root = jnp.linalg.cholesky(moment.observe(cross.T) + jnp.diag(moment.noise))
        # Two solves, so that under vmap many sets of values share one factorisation.
        gain = solve_triangular(root, cross, lower=True)
        white = solve_triangular(root, values - moment.observe(mean), lower=True)
        state = explained + gain.T @ gain, mean + gain.T @ white
        return state, ((root, jnp.log(jnp.diag(root)).sum()), gain, white)

    start = jnp.zeros_like(prior), jnp.zeros((size, values.shape[2]))
    return lax.scan(step, start, (moments, values))[1]


def refuse_large(plan: NetworkPlan, fields: int, running: int = 0) -> None:
    times, sites = len(plan.calendar), len(plan.sites)
    needed = 8 * times * (fields * sites + plan.slots + running) ** 2
    if needed > _MAX_BYTES:
        raise ValueError(
            f"A state-space solver for {fields} fields at {sites:,} stations and {times:,} times "
            f"needs about {needed / 1e9:,.0f} GB. Average over longer periods, as "
            "stgp.data.weekly_means does, or use stgp.DNNGP or a Vecchia distribution."
        )
