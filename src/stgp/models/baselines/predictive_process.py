"""The bias-corrected predictive process of Finley, Sang, Banerjee and Gelfand (2009)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.scipy.linalg import solve_triangular

from stgp.data.encoder import Encoder, Rows
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.kernels import Kernel
from stgp.models.assessment import Fitted
from stgp.models.baselines.common import Inputs, gather_inputs, hide, observe, pose
from stgp.models.covariance import Covariance
from stgp.models.kernel_model import KernelModel, TrainedKernelModel
from stgp.models.keys import Keys
from stgp.models.leaving_out import Errors, Gaussian, Hidden
from stgp.models.parameters import sample_parameters
from stgp.models.runs import Values, runs
from stgp.models.trained import Problem, Tick, Trained
from stgp.solvers.dense import JITTER, cross_covariance
from stgp.solvers.low_rank import LowRank
from stgp.solvers.points import Points, distinct_rows

_MAX_ENTRIES = 10**8  # Knots times rows, or knots squared: one such matrix takes 0.8 GB.


class PredictiveProcess(KernelModel):
    """A low-rank process: the field kriged from a grid of knots, plus a correction.

    The correction is independent from point to point, and restores the variance that the knots
    lose. The other arguments are those of `stgp.DNNGP`, but the default kernel is ``Gneiting()``
    for stations too, since knots cannot carry a station's own level.

    Parameters
    ----------
    knots
        How many knots lie along each of the two coordinates and along time, across the range of
        the training data. The default is 8 for each.
    """

    _name = "PredictiveProcess"

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = None,
        priors: Mapping[str, Any] | None = None,
        kernel: Kernel | None = None,
        knots: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            transform=transform,
            priors=priors,
            kernel=kernel,
        )
        axes = 2 if time is None else 3
        knots = (8,) * axes if knots is None else knots
        if np.shape(knots) != (axes,):
            raise ValueError(
                f"knots must give a count per axis, like {(8,) * axes}, not {knots!r}."
            )
        for count in knots:
            check_whole("Each count of knots", count, 1)
        self._knots = tuple(int(count) for count in knots)

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "knots": self._knots}

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        _refuse_many(math.prod(self._knots), len(encoder.y), "Use fewer knots, or stgp.DNNGP.")
        choices = choices or self._choose_kernel(encoder, station_terms=False)
        return _TrainedPredictiveProcess(self, encoder, choices)


def _refuse_many(knots: int, rows: int, remedy: str) -> None:
    if knots * max(knots, rows) > _MAX_ENTRIES:
        raise ValueError(f"{knots:,} knots and {rows:,} rows need too much memory. {remedy}")


def program(inputs: Inputs) -> None:
    covariance, step, _ = inputs.own
    _observe(inputs, sample_parameters(covariance.kernel, inputs.priors, step))


def _observe(inputs: Inputs, values: Values) -> None:
    noise, basis = _errors(inputs, values)
    weights = observe(inputs, jnp.sqrt(noise * inputs.noise_scales), basis)
    numpyro.deterministic("knot_weight", weights)


def _errors(inputs: Inputs, values: Values) -> LowRank:
    covariance, _, knots = inputs.own
    basis, lost = _basis(covariance, values, knots, Points(inputs.rows.coords, inputs.rows.times))
    return LowRank(covariance.bind(values).nugget + lost, basis)


def _errors_and_residuals(inputs: Inputs, values: Values) -> Errors:
    return _errors(inputs, values), inputs.y - inputs.rows.design @ values["coefficients"]


@eqx.filter_jit
def _basis(
    covariance: Covariance, values: Values, knots: Points, points: Points
) -> tuple[jax.Array, jax.Array]:
    """Return the field's loadings (points, knots) on whitened knots, and the variance left over."""
    kernel = covariance.bind(values).field
    jitter = JITTER * kernel(0.0)
    root = jnp.linalg.cholesky(
        cross_covariance(kernel, knots, knots) + jitter * jnp.eye(len(knots.times))
    )
    basis = solve_triangular(root, cross_covariance(kernel, knots, points), lower=True).T
    return basis, jnp.maximum(kernel(0.0) - jnp.sum(basis**2, axis=1), jitter)


class _TrainedPredictiveProcess(TrainedKernelModel):
    def __init__(self, model: PredictiveProcess, encoder: Encoder, choices: dict[str, Any]) -> None:
        super().__init__(model, encoder, choices)
        space = encoder.space
        places = space.read(encoder.table)
        if space.lonlat:  # A network may lie across the date line.
            places[:, 0] = places[0, 0] + (places[:, 0] - places[0, 0] + 180) % 360 - 180
        counts = dict(zip(model._coords, model._knots, strict=False))
        sizes = [*(counts[name] for name in space.columns), *model._knots[2:], 1][:3]
        axes = [
            np.linspace(axis.min(), axis.max(), size) if size > 1 else [np.median(axis)]
            for axis, size in zip([*places.T, self.rows.times], sizes, strict=True)
        ]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        grid = grid[distinct_rows(grid)[0]]
        grid[:, 0] = (grid[:, 0] + 180) % 360 - 180 if space.lonlat else grid[:, 0]
        self.knots = Points(
            space.points(pd.DataFrame(grid[:, :2], columns=space.columns)), grid[:, 2]
        )

    def describe(self) -> str:
        return f"{super().describe()}, {len(self.knots.times):,} knots"

    def prepare(self, progress: Progress) -> Problem:
        return pose(self, progress)._replace(dims={"knot_weight": ("knot",)})

    def definition(self) -> tuple[Any, Any]:
        priors, step = self.covariance_priors(self.encoder.residual_variance)
        return program, gather_inputs(self, priors, (self.covariance, step, self.knots))

    def draw_linear(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        keys: Keys,
        tick: Tick,
    ) -> np.ndarray:
        _refuse_many(len(self.knots.times), len(new.times), "Predict the rows in parts.")
        linear, lost = self._smooth(new, draws, tick)
        first, position = distinct_rows(np.column_stack([new.coords, new.times]))
        white = np.asarray(jax.random.normal(keys.field, (len(linear), len(first))))
        linear += np.sqrt(lost) * white[:, position]
        return linear

    def fitted(
        self, draws: Mapping[str, np.ndarray], typical: Mapping[str, float], key: Any, tick: Any
    ) -> Fitted:
        linear, lost = self._smooth(self.rows, draws, tick)  # The correction counts as noise.
        return Fitted(linear, {"nugget": self.dispersion(draws)["nugget"][:, None] + lost})

    def gaussian(self, typical: Values) -> Gaussian:
        return Gaussian(_errors_and_residuals, self.definition()[1], self.parameters)

    def hiding(self, dropped: np.ndarray, typical: Values) -> Hidden | None:
        return hide(self, _observe, dropped)

    def subset(self, keep: np.ndarray) -> Trained:
        """The knots stay where they are, though the rows that are left may span less."""
        rest = super().subset(keep)
        assert isinstance(rest, _TrainedPredictiveProcess)
        rest.knots = self.knots
        return rest

    def _smooth(
        self, rows: Rows, draws: Mapping[str, np.ndarray], tick: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the regression plus the low-rank field, and the correction's variance."""
        linear = draws["coefficients"] @ rows.design.T
        lost, points = np.empty_like(linear), Points(rows.coords, rows.times)
        for run in runs(draws, self.parameters):
            values = {name: np.asarray(draws[name][run.start]) for name in self.parameters}
            basis, lost[run] = jax.device_get(_basis(self.covariance, values, self.knots, points))
            linear[run] += draws["knot_weight"][run] @ basis.T
            tick(run.stop - run.start)
        return linear, lost
