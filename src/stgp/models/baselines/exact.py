"""The Gaussian process without any approximation."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular

from stgp.data.encoder import Encoder, Rows
from stgp.inference.progress import Progress
from stgp.kernels.base import split_by_time
from stgp.models.assessment import Fitted
from stgp.models.baselines.common import Inputs, gather_inputs, observe, pose, runs
from stgp.models.checks import check_coincident
from stgp.models.covariance import Covariance
from stgp.models.kernel_model import KernelModel, TrainedKernelModel, has_stations
from stgp.models.keys import Keys, generator
from stgp.models.parameters import sample_parameters
from stgp.models.trained import LEAVE_ONE_OUT, Problem, Tick, Trained
from stgp.solvers.dense import JITTER, cross_covariance
from stgp.solvers.points import Points, distinct_rows

_MAX_POINTS = 10_000  # One matrix then takes 0.8 GB, and a gradient about ten of them.
_MAX_LASTING = 1000  # Places at which the time-constant terms are drawn apart from the others.


class ExactGP(KernelModel):
    """The model that `stgp.DNNGP` approximates, with its first seven arguments and its defaults.

    Time grows with the cube of the number of readings. Beyond about a thousand, consider
    ``fit(sampler="mode")``.
    """

    _name = "ExactGP"

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        _refuse_many(len(encoder.y), "readings", "Use stgp.DNNGP, or a part of the table.")
        choices = choices or self._choose_kernel(encoder, station_terms=has_stations(encoder))
        return _TrainedExactGP(self, encoder, choices)


def _refuse_many(count: int, what: str, remedy: str) -> None:
    if count > _MAX_POINTS:
        raise ValueError(
            f"An ExactGP takes at most {_MAX_POINTS:,} {what}, not {count:,}. {remedy}"
        )


def program(inputs: Inputs) -> None:
    covariance, step = inputs.own
    values = sample_parameters(covariance.kernel, inputs.priors, step)
    observe(inputs, _root(covariance, values, Points(inputs.rows.coords, inputs.rows.times)))


def _root(covariance: Covariance, values: Any, points: Points) -> jax.Array:
    kernel, _, nugget = covariance.bind(values)
    matrix = cross_covariance(kernel, points, points)
    return jnp.linalg.cholesky(matrix + nugget * jnp.eye(len(matrix)))


@eqx.filter_jit
def _krige(
    covariance: Covariance, values: Any, known: Points, sites: Points | None, new: Points
) -> tuple[Any, Any]:
    """Return the kriging weights (known, targets), and a root of the errors' covariance.

    With `sites`, the targets are the time-constant terms there, and then the other terms at `new`.
    """
    kernel, root = covariance.bind(values).field, _root(covariance, values, known)
    changing, constant = split_by_time(kernel)
    parts = [(kernel, new)] if sites is None else [(constant, sites), (changing, new)]
    cross = jnp.hstack([cross_covariance(term, known, at) for term, at in parts if term])
    white = solve_triangular(root, cross, lower=True)
    rest = block_diag(*(cross_covariance(term, at, at) for term, at in parts if term))
    rest += 100 * JITTER * kernel(0.0) * jnp.eye(len(rest)) - white.T @ white
    return solve_triangular(root, white, lower=True, trans="T"), jnp.linalg.cholesky(rest)


@eqx.filter_jit
def _precision(covariance: Covariance, values: Any, points: Points) -> jax.Array:
    return cho_solve((_root(covariance, values, points), True), jnp.eye(len(points.times)))


class _TrainedExactGP(TrainedKernelModel):
    chunk_rows = 2000

    def prepare(self, progress: Progress) -> Problem:
        check_coincident(self.covariance, self.encoder, self.rows)
        return pose(self, progress)

    def definition(self) -> tuple[Any, Any]:
        priors, step = self.covariance_priors(self.encoder.residual_variance)
        return program, gather_inputs(self, priors, (self.covariance, step))

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        first, position = distinct_rows(np.column_stack([new.coords, new.times]))
        _refuse_many(len(first), "new points at once", "Predict them in parts, or use stgp.DNNGP.")
        targets, residuals = Points(new.coords, new.times).take(first), self._residuals(draws)
        (changing, constant), (places, site) = (
            split_by_time(self.covariance.kernel),
            distinct_rows(new.coords),
        )
        field, sites = generator(keys.field).standard_normal((len(residuals), len(first))), None
        if changing and constant and len(places) <= _MAX_LASTING:
            # They come first in the triangular root, so they depend on their own key alone.
            sites = Points(new.coords[places], np.zeros(len(places)))
            lasting = generator(keys.lasting).standard_normal((len(field), len(places)))
            field, position = np.hstack([lasting, field]), position + len(places)
        for values, run in runs(draws, self.parameters, tick):
            weights, root = jax.device_get(
                _krige(self.covariance, values, self.points, sites, targets)
            )
            field[run] = residuals[run] @ weights + field[run] @ root.T
        linear = draws["coefficients"] @ new.design.T + field[:, position]
        return linear if sites is None else linear + field[:, site]

    def conditionals(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> tuple[Fitted, str]:
        errors = self._residuals(draws)
        variance = np.empty_like(errors)
        for values, run in runs(draws, self.parameters, tick):
            precision = np.asarray(_precision(self.covariance, values, self.points))
            variance[run] = 1 / np.diag(precision)
            errors[run] = errors[run] @ precision * variance[run]
        return Fitted(self.encoder.y - errors, {"nugget": variance}), LEAVE_ONE_OUT

    def _residuals(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.encoder.y - draws["coefficients"] @ self.rows.design.T
