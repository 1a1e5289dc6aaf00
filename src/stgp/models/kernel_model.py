"""What the models with one kernel and a nugget share: the kernel's choice and its priors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from stgp.data.encoder import Encoder
from stgp.data.formula import Formula
from stgp.data.space import PLANAR_RADIUS
from stgp.kernels import Exponential, Gneiting, Kernel, StationEffect
from stgp.kernels.mixture import covariates_of
from stgp.models.base import Model
from stgp.models.checks import check_kernel
from stgp.models.covariance import Covariance
from stgp.models.priors import covariance_priors, refuse_unknown, sampled_priors
from stgp.models.trained import Trained
from stgp.solvers.points import Points, distinct_rows, measure


class KernelModel(Model):
    """A regression plus a Gaussian process with a kernel of the user's choice."""

    _takes_covariates = False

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
    ) -> None:
        super().__init__(
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
        )
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be like stgp.kernels.Gneiting(), not {kernel!r}.")
        self._kernel = kernel
        if names := covariates_of(kernel):
            if not self._takes_covariates:
                raise ValueError(
                    f"{type(self).__name__} needs a stationary kernel, but this one depends on "
                    f"{list(names)}. Use stgp.DNNGP."
                )
            terms = " + ".join(f"`{name}`" for name in names)
            self._weighting = Formula(f"`{self._formula.response}` ~ {terms}")

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "kernel": self._kernel}

    def _choose_kernel(
        self, encoder: Encoder, *, station_terms: bool, others: Sequence[str] = ("nugget",)
    ) -> dict[str, Any]:
        """Choose the kernel and the geometry. `others` are the parameters outside the kernel."""
        radius = np.linalg.norm(encoder.training_rows().coords, axis=1) * encoder.space.lonlat
        kernel = self._kernel
        if kernel is None and encoder.clock is None:
            kernel = Exponential()
        elif kernel is None:
            kernel = Gneiting(time_tail=0.5 if radius.max() > PLANAR_RADIUS else 0.0)
            if station_terms:
                kernel = kernel + Exponential(name="static") + StationEffect()
        if encoder.weighting and (
            factors := set(covariates_of(kernel)) - {*encoder.weighting.names}
        ):
            raise ValueError(
                f"The kernel's covariate {min(factors)!r} is not numeric. Give it a column of 0 "
                "and 1 for each level but one."
            )
        names = kernel.parameters()
        refuse_unknown(self._priors, encoder.design.names, [*names, *others])
        kernel = kernel.with_parameters(
            {k: v if isinstance(v, float) else None for k, v in self._priors.items() if k in names}
        )
        check_kernel(kernel, encoder, radius)
        sphere = bool(encoder.space.lonlat and kernel.max_dimension >= 3)
        return {"kernel": kernel, "sphere": sphere, "levels": False}


def has_stations(encoder: Encoder) -> bool:
    """Whether most readings are return visits."""
    rows = encoder.training_rows()
    return measure(Points(rows.coords, rows.times)).repeated


class TrainedKernelModel(Trained):
    """A model with a kernel and a nugget, joined to its readings."""

    def __init__(self, model: Model, encoder: Encoder, choices: dict[str, Any]) -> None:
        super().__init__(model, encoder)
        self._choices = choices
        if choices["sphere"]:
            encoder.space = encoder.space.on_sphere()
        self.rows = encoder.training_rows()
        self.points = Points(self.rows.coords, self.rows.times)
        nugget = self.priors.get("nugget")
        fixed = nugget if isinstance(nugget, float) else None
        self.covariance = Covariance(choices["kernel"], fixed, choices["levels"])
        self.parameters = self.covariance.free_parameters()

    def choices(self) -> dict[str, Any]:
        return self._choices

    def describe(self) -> str:
        sites = len(distinct_rows(self.rows.coords)[0])
        return f"{super().describe()}\nKernel {self.covariance.kernel!r} at {sites:,} sites"

    def covariance_priors(self, variance: float) -> tuple[dict[str, Distribution], np.ndarray]:
        """Return the estimated parameters' priors, and the usual lag between readings."""
        scales = measure(self.points)
        priors = covariance_priors(self.covariance.kernel, self.priors, variance, scales)
        free = {k: v for k, v in priors.items() if k in self.covariance.free_parameters()}
        return sampled_priors(free), np.array(scales.step)

    def kernels(self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray) -> tuple[Any, Any]:
        clock = self.encoder.clock
        if clock is None or self.covariance.kernel.constant_in_time:
            raise ValueError("This fit's kernel does not change with time. Plot a space-time fit.")
        draws = self.parameter_draws(posterior, chosen)
        values = [{name: array[i] for name, array in draws.items()} for i in range(len(chosen))]
        units = f" ({self.encoder.space.unit})", f" ({clock.unit})"
        return [self.changing_kernel(one) for one in values], units

    def parameter_draws(
        self, posterior: Mapping[str, np.ndarray], chosen: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the chosen draws of the covariance's parameters."""
        index = np.divmod(chosen, posterior["coefficients"].shape[1])
        names = [name for name in self.covariance.free_parameters() if name in posterior]
        return {name: posterior[name][index] for name in names}

    def changing_kernel(self, values: Mapping[str, Any]) -> Kernel:
        """Return the kernel without its time-constant terms, or whole if there is no time."""
        levels = self.encoder.clock is not None
        return dataclasses.replace(self.covariance, levels=levels).bind(values).field
