"""The models against which Datta et al. (2016) compare the DNNGP."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stgp.data.encoder import Encoder
from stgp.engine.choice import DENSE, MAX_DENSE_ROWS
from stgp.engine.data import VariantData
from stgp.engine.form import ProgramForm
from stgp.engine.settings import Choices, Labels, Settings
from stgp.inference.options import check_whole
from stgp.kernels import Kernel
from stgp.models.dnngp.program import program as exact_gp
from stgp.solvers import covariance_matrix
from stgp.workflow.arguments import fill_docstring
from stgp.workflow.kernel_model import KernelModel
from stgp.workflow.variant import Priors, ProgramModel


def regression(data: VariantData) -> None:
    """The formula, plus independent errors."""
    data.observe_gaussian(0.0, nugget=data.positive("nugget", data.scales.variance))


def predictive_process(
    data: VariantData, kernel: Kernel | None = None, knots: Sequence[int] = (8, 8, 8)
) -> None:
    """Finley, Sang, Banerjee and Gelfand (2009): a field kriged from knots, and what that loses."""
    if kernel is None:
        kernel = data.learn("kernel", lambda rows: rows.default_kernel(station_terms=False))
    kernel = data.kernel(kernel)
    grid = data.learn("knots", lambda rows: rows.grid(knots))

    jitter = 1e-10 * kernel(0.0)
    root = jnp.linalg.cholesky(covariance_matrix(kernel, *grid) + jitter * jnp.eye(len(grid[1])))
    cross = covariance_matrix(kernel, *grid, others=(data.coords, data.times))
    basis = solve_triangular(root, cross, lower=True).T
    lost = jnp.maximum(kernel(0.0) - jnp.sum(basis**2, axis=1), jitter)
    data.observe_gaussian(data.effects("knot_weight", basis, 1.0), microscale=lost)


@fill_docstring
class Regression(ProgramModel):
    """A linear regression with independent errors, and no process.

    It is the baseline that shows how much a process adds. The errors' variance is `nugget`. The
    model takes coordinates and times like any other, so that it can stand in for any other.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed.
    TypeError
        If `priors` is not a dict, or `error` is not a column's name.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=10, days=12)
    >>> model = stgp.Regression("pm10 ~ altitude", coords=("lon", "lat"), time="date")
    >>> list(model.fit(table, progress=False).summary().index)
    ['Intercept', 'altitude', 'nugget']
    """

    _name = "Regression"

    def _settings_for(self, priors: Priors) -> Settings:
        if priors.get("nugget") == 0:
            raise ValueError("A regression needs a positive nugget: it is the errors' variance.")
        return Settings(regression, priors, sphere=True)


@fill_docstring
class ExactGP(KernelModel):
    """A regression plus a Gaussian process plus noise, with no approximation.

    This is the model that `stgp.DNNGP` approximates, and it has the same default kernel and priors.
    Its cost grows with the cube of the number of readings, of which it takes at most 10,000. Beyond
    about 1,000, consider `fit(data, sampler="mode")`.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}
    kernel : stgp.kernels.Kernel, optional
        A stationary covariance, whose parameters left at None are estimated. The default is that of
        `stgp.DNNGP`.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed, such as a
        kernel that depends on covariates.
    TypeError
        If `kernel` is not a kernel, `priors` is not a dict, or `error` is not a column's name.
    """

    _name = "ExactGP"

    def _settings_for(self, priors: Priors) -> Settings:
        program = functools.partial(exact_gp, kernel=self._open_kernel())
        return Settings(program, priors, solvers=(DENSE,), sphere=True)

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> ProgramForm:
        if len(encoder.y) > MAX_DENSE_ROWS:
            raise ValueError(
                f"An ExactGP takes at most {MAX_DENSE_ROWS:,} readings, not {len(encoder.y):,}. "
                "Use stgp.DNNGP, or a part of the table."
            )
        return super()._form(encoder, choices)


class _OnKnots(ProgramForm):
    def describe(self) -> str:
        return f"{math.prod(self.structure.effects['knot_weight']):,} knots\n{super().describe()}"

    def dimensions(self) -> Labels:
        usual = super().dimensions()
        return usual._replace(dims={**usual.dims, "knot_weight": ("knot",)})


@fill_docstring
class PredictiveProcess(KernelModel):
    """A regression plus a low-rank process, which is kriged from a grid of knots, plus noise.

    This is the modified predictive process of Finley, Sang, Banerjee and Gelfand (2009). A
    correction, independent from point to point, restores the variance that the knots lose.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}
    kernel : stgp.kernels.Kernel, optional
        A stationary covariance, whose parameters left at None are estimated. The default is
        `Gneiting()`, or `Exponential()` without `time`. It has no station terms, since knots cannot
        carry a station intercept.
    knots : sequence of int, optional
        How many knots lie along each of the two coordinates and, with `time`, along time. They span
        the range of the training data. The default is 8 for each. The number of knots times the
        number of rows may be at most 100 million.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed, such as a
        kernel that depends on covariates.
    TypeError
        If `kernel` is not a kernel, `priors` is not a dict, or `error` is not a column's name.
    """

    _name = "PredictiveProcess"
    _form_class = _OnKnots

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        kernel: Kernel | None = None,
        knots: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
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

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "knots": self._knots}

    def _settings_for(self, priors: Priors) -> Settings:
        program = functools.partial(
            predictive_process, kernel=self._open_kernel(), knots=self._knots
        )
        return Settings(program, priors, sphere=True)
