"""The Gaussian process without any approximation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stgp.data.encoder import Encoder, Rows
from stgp.inference.progress import Progress
from stgp.inference.target import on_device
from stgp.kernels.base import split_by_time
from stgp.models.baselines.common import Inputs, gather_inputs, hide, observe, pose
from stgp.models.checks import check_coincident
from stgp.models.covariance import Covariance
from stgp.models.kernel_model import KernelModel, TrainedKernelModel, has_stations
from stgp.models.keys import Keys
from stgp.models.leaving_out import Errors, Gaussian, Hidden
from stgp.models.parameters import sample_parameters
from stgp.models.runs import Draws, Values, batches
from stgp.models.trained import Problem, Tick, Trained
from stgp.solvers.dense import Dense, DenseTerms, Term, cross_covariance
from stgp.solvers.interface import condition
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
    _observe(inputs, sample_parameters(covariance.kernel, inputs.priors, step))


def _observe(inputs: Inputs, values: Values) -> None:
    # Without the solver's jitter, so that a kernel that is singular here is refused.
    (kernel, _, nugget), points = inputs.own[0].bind(values), Points(*inputs.rows[:2])
    noise = nugget * inputs.noise_scales * jnp.eye(len(points.times))
    observe(inputs, jnp.linalg.cholesky(cross_covariance(kernel, points, points) + noise))


class _Readings(NamedTuple):
    y: np.ndarray
    design: np.ndarray
    points: Points
    covariance: Covariance

    def solver(self, values: Values) -> Dense:
        kernel, _, nugget = self.covariance.bind(values)
        return Dense([kernel], self.points, 1.0, nugget)

    def errors(self, values: Values) -> Errors:
        return self.solver(values), self.y - self.design @ values["coefficients"]


@eqx.filter_jit
def _draw_fields(
    shared: tuple[_Readings, Points | None, Points, Keys], batch: Draws, number: np.ndarray
) -> jax.Array:
    """Draw (batch, targets): the time-constant terms at any `places`, then the others at `new`."""
    readings, places, new, keys = shared
    values = {name: array[0] for name, array in batch.items()}
    solver, keys = readings.solver(values), keys.fold_in(jnp.asarray(number))
    terms, (changing, constant) = [Term(solver.kernels[0], new)], split_by_time(solver.kernels[0])
    if places is not None and changing and constant:
        terms = [Term(constant, places, keys.lasting), Term(changing, new)]
    residuals = readings.y[:, None] - readings.design @ batch["coefficients"].T
    return condition(DenseTerms(solver), terms, residuals, keys.field)[:, 0].T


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
        places, site = distinct_rows(new.coords)
        lasting = None
        if all(split_by_time(self.covariance.kernel)) and len(places) <= _MAX_LASTING:
            lasting = Points(new.coords[places], np.zeros(len(places)))
            position = position + len(places)
        targets = Points(new.coords, new.times).take(first)
        shared = on_device((self._readings(), lasting, targets, keys))
        linear = draws["coefficients"] @ new.design.T
        for numbers, batch in batches(draws, self.parameters, len(self.encoder.y), tick):
            fields = np.asarray(_draw_fields(shared, batch, np.array(numbers[0])))
            linear[numbers] += fields[:, position] + (0 if lasting is None else fields[:, site])
        return linear

    def gaussian(self, typical: Values) -> Gaussian:
        return Gaussian(_Readings.errors, self._readings(), self.parameters)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        return hide(self, _observe, dropped)

    def _readings(self) -> _Readings:
        return _Readings(self.encoder.y, self.rows.design, self.points, self.covariance)
