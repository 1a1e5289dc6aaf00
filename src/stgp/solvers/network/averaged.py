"""The Kalman filter for readings that are sums of several rows, at any places and times.

Beside the fields, the state has registers, which hold the running sum of each reading that has
begun. At a reading's last time its sum is observed, and its register is cleared for another.
"""

import heapq
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular

from stgp.solvers.dense import covariance_matrix, sum_rows
from stgp.solvers.network.covariance import NetworkCovariance
from stgp.solvers.network.plan import NetworkPlan


class AveragedPlan(NamedTuple):
    """Where each reading's running sum is held, and when it ends."""

    network: NetworkPlan
    reading: jax.Array  # Of each row.
    register: jax.Array  # Of each reading.
    last: jax.Array  # Each reading's last time, in the calendar.
    ending: jax.Array  # (times, registers): 1 where a reading ends.


def averaged_plan(network: NetworkPlan, reading: np.ndarray) -> AveragedPlan:
    """`reading` numbers the reading that each row adds to, from 0 and without gaps."""
    moment, count = np.asarray(network.moment), reading.max() + 1
    first, last = np.full(count, moment.max()), np.zeros(count, int)
    np.minimum.at(first, reading, moment)
    np.maximum.at(last, reading, moment)
    register, busy = np.empty(count, int), list[tuple[int, int]]()
    for number in np.argsort(first, kind="stable"):
        is_free = bool(busy) and busy[0][0] < first[number]
        register[number] = heapq.heappop(busy)[1] if is_free else len(busy)
        heapq.heappush(busy, (last[number], register[number]))
    ending = np.zeros((len(network.calendar), len(busy)))
    ending[last, register] = 1.0
    return AveragedPlan(network, *map(jnp.asarray, (reading, register, last, ending)))


class _Moment(NamedTuple):
    kept: jax.Array  # (fields x places,): the decay since the time before.
    registers: jax.Array  # (slots,): the sum that each of this time's rows adds to.
    entries: jax.Array  # (slots, fields): where in the state it looks.
    weights: jax.Array
    ending: jax.Array  # (registers,)
    noise: jax.Array  # (registers,): 1 where no reading ends.
    values: jax.Array  # (registers, k)


class AveragedSum(NetworkCovariance):
    """The covariance of readings that sum several rows, of fields that are Markov in time.

    Its weights belong to the rows, and its noise to the readings.
    """

    sums: AveragedPlan

    def to_rows(self, values: jax.Array) -> jax.Array:
        return values[self.sums.reading]

    def to_readings(self, values: jax.Array) -> jax.Array:
        return sum_rows(values, self.sums.reading, len(self.noise))

    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        white, log_root = self._whiten(columns)
        return -(log_root + len(columns) * math.log(math.tau) / 2), white.T @ white

    def solve(self, columns: jax.Array) -> jax.Array:
        white, transposed, _ = jax.vjp(self._whiten, columns, has_aux=True)
        return transposed(white)[0]

    def _whiten(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Divide by the covariance's Cholesky factor. Return its log determinant too."""
        prior = block_diag(*(covariance_matrix(f.space, self.plan.sites) for f in self.fields))
        size, registers = len(prior), self.sums.ending.shape[1]

        @jax.checkpoint
        def step(
            state: tuple[jax.Array, jax.Array], now: _Moment
        ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
            covariance, mean = state
            kept = jnp.append(now.kept, jnp.ones(registers))
            fresh = jnp.pad((1 - jnp.outer(now.kept, now.kept)) * prior, (0, registers))
            covariance, mean = jnp.outer(kept, kept) * covariance + fresh, kept[:, None] * mean
            adding = (
                jnp.zeros((registers, size))
                .at[now.registers[:, None], now.entries]
                .add(now.weights)
            )

            def add(array: jax.Array) -> jax.Array:
                return array.at[size:].add(adding @ array[:size])

            covariance, mean = add(add(covariance).T), add(mean)
            cross = now.ending[:, None] * covariance[size:]
            root = jnp.linalg.cholesky(cross[:, size:] * now.ending + jnp.diag(now.noise))
            gain = solve_triangular(root, cross, lower=True)
            errors = now.values - now.ending[:, None] * mean[size:]
            white = solve_triangular(root, errors, lower=True)
            going = jnp.append(jnp.ones(size), 1 - now.ending)
            covariance = jnp.outer(going, going) * (covariance - gain.T @ gain)
            mean = going[:, None] * (mean + gain.T @ white)
            return (covariance, mean), (white, jnp.log(jnp.diag(root)).sum())

        start = jnp.zeros((size + registers,) * 2), jnp.zeros((size + registers, columns.shape[1]))
        white, log_roots = lax.scan(step, start, self._moments(columns))[1]
        return white.reshape(-1, columns.shape[1]), log_roots.sum()

    def _moments(self, columns: jax.Array) -> _Moment:
        plan, sums, count = self.plan, self.sums, len(self.plan.sites)
        kept = jnp.stack([field.persistence(plan.calendar) for field in self.fields], axis=1)
        return _Moment(
            jnp.repeat(kept, count, axis=1),
            plan.to_slots(sums.register[sums.reading]),
            plan.to_slots(plan.site[:, None] + count * jnp.arange(len(self.fields))),
            plan.to_slots(self.weights),
            sums.ending,
            jnp.ones(sums.ending.shape).at[sums.last, sums.register].set(self.noise),
            jnp.zeros((*sums.ending.shape, columns.shape[1]))
            .at[sums.last, sums.register]
            .set(columns),
        )
