"""The DNNGP's settings, and the choices that it makes from the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from stgp.data.encoder import Encoder, Rows
from stgp.data.space import PLANAR_RADIUS
from stgp.inference.progress import Progress
from stgp.inference.sampling import approximate
from stgp.inference.target import make_target
from stgp.kernels import Exponential, Gneiting, Kernel, StationEffect
from stgp.kernels.base import split_by_time
from stgp.models.base import Model
from stgp.models.coefficients import coefficient_prior
from stgp.models.dnngp.checks import check_coincident, check_kernel
from stgp.models.dnngp.prediction import Predictor
from stgp.models.dnngp.program import Covariance, Inputs, program
from stgp.models.priors import covariance_priors, refuse_unknown
from stgp.models.trained import Problem, Trained
from stgp.solvers import vecchia_plan
from stgp.solvers.plan import check_neighbors
from stgp.solvers.points import Points, distinct_rows, measure

_MAX_LEVELS = 1000  # Stations whose levels are integrated out, at a cost cubic in their number.
_PILOT_NEIGHBORS = 8


class DNNGP(Model):
    """A regression plus a nearest-neighbour Gaussian process in space and time, plus noise.

    Parameters
    ----------
    formula
        The response and the covariates, such as ``"pm10 ~ altitude + C(land_use)"``.
    coords
        The two coordinate columns.
    time
        The column of dates, ISO date strings or numbers. None gives a purely spatial model.
    lonlat
        Whether the coordinates are degrees, which makes distances km. None decides by their names.
    transform
        None, ``"sqrt"`` or ``"log"``: the scale on which the response is Gaussian.
    priors
        Maps the name of a parameter or coefficient to a NumPyro distribution, or to a number that
        fixes it.
    kernel
        The covariance; parameters left at None are estimated. For stations with repeated readings
        the default is ``Gneiting() + Exponential(name="static") + StationEffect()``, for other
        space-time data ``Gneiting()``, and for spatial data ``Exponential()``.
    neighbors
        How many readings each reading is conditioned on. At n - 1 the process is exact.
    """

    _name = "DNNGP"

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
        neighbors: int = 25,
    ) -> None:
        super().__init__(
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
        )
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be like stgp.kernels.Gneiting(), not {kernel!r}.")
        check_neighbors(neighbors)
        self._kernel, self._neighbors = kernel, int(neighbors)

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "kernel": self._kernel, "neighbors": self._neighbors}

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        return TrainedDNNGP(self, encoder, self._neighbors, choices or self._choose(encoder))

    def _choose(self, encoder: Encoder) -> dict[str, Any]:
        """Choose the kernel, the geometry, and how time-constant terms are treated."""
        rows = encoder.training_rows()
        repeated = measure(Points(rows.coords, rows.times)).repeated
        radius = np.linalg.norm(rows.coords, axis=1) * encoder.space.lonlat
        too_wide = radius.max() > PLANAR_RADIUS
        kernel = self._kernel
        if kernel is None and encoder.clock is None:
            kernel = Exponential()
        elif kernel is None:
            kernel = Gneiting(time_tail=0.5 if too_wide else 0.0)
            kernel = kernel + Exponential(name="static") + StationEffect() if repeated else kernel
        names = kernel.parameters()
        refuse_unknown(self._priors, encoder.design.names, [*names, "nugget"])
        kernel = kernel.with_parameters(
            {k: v if isinstance(v, float) else None for k, v in self._priors.items() if k in names}
        )
        check_kernel(kernel, encoder, radius)
        few = len(distinct_rows(rows.coords)[0]) <= _MAX_LEVELS
        return {
            "kernel": kernel,
            "sphere": bool(encoder.space.lonlat and kernel.max_dimension >= 3),
            "levels": bool(repeated and few and all(p is not None for p in split_by_time(kernel))),
        }


class TrainedDNNGP(Trained):
    """A DNNGP joined to its readings."""

    def __init__(
        self, model: DNNGP, encoder: Encoder, neighbors: int, choices: dict[str, Any]
    ) -> None:
        super().__init__(model, encoder)
        self._choices, self.neighbors = choices, neighbors
        if choices["sphere"]:
            encoder.space = encoder.space.on_sphere()
        self.rows = encoder.training_rows()
        nugget = self.priors.get("nugget")
        fixed = nugget if isinstance(nugget, float) else None
        self.covariance = Covariance(choices["kernel"], fixed, choices["levels"])
        self.parameters = self.covariance.free_parameters()

    def choices(self) -> dict[str, Any]:
        return self._choices

    def describe(self) -> str:
        sites = len(distinct_rows(self.rows.coords)[0])
        kernel = (
            f"Kernel {self.covariance.kernel!r} at {sites:,} sites, {self.neighbors} neighbours"
        )
        return f"{super().describe()}\n{kernel}"

    def prepare(self, progress: Progress) -> Problem:
        rows, encoder, levels = self.rows, self.encoder, self.covariance.levels
        check_coincident(self.covariance, encoder, rows)
        first, station = distinct_rows(rows.coords)
        scales = measure(Points(rows.coords, rows.times))
        kernel, variance = self.covariance.kernel, encoder.residual_variance
        priors = covariance_priors(kernel, self.priors, variance, scales)
        sampled = {k: v for k, v in priors.items() if isinstance(v, Distribution)}
        step = np.array(scales.step)
        # As arrays, the priors' parameters are traced, so other data reuse compiled programs.
        sampled = jax.tree.map(lambda value: np.asarray(value, float), sampled)
        coefficients = coefficient_prior(encoder.design.names, rows.design, encoder.y, self.priors)

        def inputs(neighbors: int, guide: Kernel | None = None) -> Inputs:
            plan = vecchia_plan(rows.coords, rows.times, neighbors=neighbors, guide=guide)
            stations = (rows.coords[first], station) if levels else (None, None)
            return Inputs(
                encoder.y,
                rows.design,
                plan,
                self.covariance,
                sampled,
                step,
                coefficients,
                *stations,
            )

        if np.ptp(rows.times) > 0 and self.neighbors < len(rows.times) - 1:
            # Which readings are nearest depends on the kernel: a quick fit estimates it.
            target, start = make_target(program, inputs(min(self.neighbors, _PILOT_NEIGHBORS)))
            start, root = approximate(
                target, start, None, progress, label="Pilot fit", tolerance=0.5
            )
            values = target.values(start, self.parameters)
            self._choices["guide"] = {name: float(value) for name, value in values.items()}
            target = target.with_arguments(
                inputs(self.neighbors, self.covariance.bind(values).field)
            )
        else:
            (target, start), root = make_target(program, inputs(self.neighbors)), None
        laplace = approximate(target, start, root, progress)
        if not levels:
            return Problem(target, laplace, {}, {})
        # One label per station: ArviZ 1 cannot summarise a dimension with further coordinates.
        labels = np.array([f"{x} {y}" for x, y in encoder.space.read(encoder.table)[first]])
        return Problem(target, laplace, {"station_level": ("station",)}, {"station": labels})

    def draw(
        self,
        new: Rows,
        draws: Mapping[str, np.ndarray],
        typical: Mapping[str, float],
        *,
        noisy: bool,
        key: jax.Array,
        tick: Any,
    ) -> np.ndarray:
        predictor = Predictor(
            self.rows, self.encoder.y, new, self.covariance, self.neighbors, typical
        )
        return predictor.draw_all(draws, noisy=noisy, key=key, tick=tick)
