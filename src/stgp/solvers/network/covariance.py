"""The operations of `stgp.solvers.interface` that the network solvers share."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from stgp.solvers.network.kriging import Targets
from stgp.solvers.network.plan import NetworkPlan
from stgp.solvers.network.separable import Separable


class NetworkCovariance(eqx.Module):
    """The covariance of readings that are weighted sums of independent fields, plus noise."""

    fields: tuple[Separable, ...]
    plan: NetworkPlan
    weights: jax.Array  # (rows, fields)
    noise: jax.Array  # (readings,): variances.

    @abc.abstractmethod
    def gram(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]: ...

    @abc.abstractmethod
    def solve(self, columns: jax.Array) -> jax.Array: ...

    def to_rows(self, values: jax.Array) -> jax.Array:
        """Give each row its reading's values. Unless a subclass joins rows, each is a reading."""
        return values

    def to_readings(self, values: jax.Array) -> jax.Array:
        """Sum the values of each reading's rows."""
        return values

    def precision_diagonal(self) -> jax.Array:
        """Differentiate the log determinant in the readings' noise variances."""

        def log_determinant(noise: jax.Array) -> jax.Array:
            solver = eqx.tree_at(lambda old: old.noise, self, noise)
            return -2 * solver.gram(jnp.zeros((len(noise), 1)))[0]

        return jax.grad(log_determinant)(self.noise)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        calendar = self.plan.calendar
        return self._simulate(key, count, calendar, jnp.arange(len(calendar)))[0]

    def cross(self, targets: Targets, columns: jax.Array) -> jax.Array:
        calendar, products = targets.calendar, []
        for field, weight in zip(self.fields, self.weights.T, strict=True):
            weighted = weight[:, None] * self.to_rows(columns)
            grids = self.plan.to_grid(weighted, len(calendar), targets.known)
            grids = jax.vmap(field.correlate, (2, None))(grids, calendar)
            products.append(grids[:, targets.wanted] @ targets.sites.covariance(field.space))
        return targets.pick(products)

    def sample_with(
        self, targets: Targets, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        """A separable field at a new place is kriged from that time, with a separable error."""
        prior_key, *error_keys = jax.random.split(key, 1 + len(self.fields))
        readings, series = self._simulate(prior_key, count, targets.calendar, targets.known)
        times, grids = targets.calendar[targets.wanted], []
        for index, field in enumerate(self.fields):
            known = series[:, index, targets.wanted].reshape(count * len(times), -1)
            multiples = solve_triangular(
                field.root(self.plan.sites), known.T, lower=True, trans="T"
            )
            kriged = multiples.T @ targets.sites.covariance(field.space)
            # Time comes first, so that a constant field's errors do not depend on the calendar.
            error_key = targets.own_keys.get(index, error_keys[index])
            white = targets.sites.errors(error_key, field.space, len(times) * count)
            errors = field.color(white.reshape(len(times), -1), times)
            errors = errors.reshape(len(times), count, -1).swapaxes(0, 1)
            grids.append(kriged.reshape(errors.shape) + errors)
        return readings, targets.pick(grids)

    def _simulate(
        self, key: jax.Array, count: int, calendar: jax.Array, at: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Draw readings, and the fields behind them on a `calendar` that holds the plan's `at`.

        The fields (count, fields, times, places) are returned still white in space.
        """
        (field_key, noise_key), plan = jax.random.split(key), self.plan
        shape = count, len(self.fields), len(calendar), len(plan.sites)
        white = jax.random.normal(field_key, shape)
        colors = [jax.vmap(field.color, (0, None)) for field in self.fields]
        series = jnp.stack([color(white[:, i], calendar) for i, color in enumerate(colors)], axis=1)
        roots = jnp.stack([field.root(plan.sites) for field in self.fields])
        values = jnp.einsum("kfts,frs->trfk", series, roots)[at[plan.moment], plan.site]
        errors = jnp.sqrt(self.noise) * jax.random.normal(noise_key, (count, len(self.noise)))
        return self.to_readings((self.weights[..., None] * values).sum(axis=1)) + errors.T, series
