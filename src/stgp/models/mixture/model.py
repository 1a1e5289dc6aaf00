"""The covariate mixture's settings, and the choices that it makes from the data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

from stgp.data.encoder import Encoder
from stgp.data.formula import Formula
from stgp.inference.options import check_whole
from stgp.kernels import Exponential, TemporalExponential
from stgp.models.base import Model
from stgp.models.checks import check_kernel
from stgp.models.mixture.program import COMPONENT, SCALARS, SLOPES
from stgp.models.mixture.trained import ExactMixture, TrainedMixture
from stgp.models.priors import refuse_unknown
from stgp.solvers.points import Points, distinct_rows, measure
from stgp.solvers.vecchia.effects import MAX_LEVELS
from stgp.solvers.vecchia.plan import check_neighbors


class CovariateMixture(Model):
    """A regression, plus a spatial trend, plus fields that covariates weight, plus noise.

    Each field is exponential in space and autoregressive in time. So the readings' variance, range
    and persistence all change with the covariates. The first six arguments are those of
    `stgp.DNNGP`, but `time` is required.

    Parameters
    ----------
    covariance
        The covariates of the weights, as a formula without a response: ``"~ wind + cloud"``.
    components
        The number of fields. With one, the model is stationary.
    neighbors
        The size of the Vecchia approximation's conditioning sets. None gives the exact model.
    """

    _name = "CovariateMixture"

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = None,
        priors: Mapping[str, Any] | None = None,
        covariance: str,
        components: int = 2,
        neighbors: int | None = 15,
    ) -> None:
        super().__init__(
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
        )
        if time is None:
            raise ValueError(
                "CovariateMixture needs time=. For data of one time, give stgp.DNNGP a "
                "stgp.kernels.Mixture."
            )
        check_whole("components", components, 1)
        if neighbors is not None:
            check_neighbors(neighbors)
        if not (isinstance(covariance, str) and covariance.lstrip().startswith("~")):
            raise ValueError(
                f"covariance takes a formula with no left side, like '~ wind', not {covariance!r}."
            )
        self._weighting = Formula(f"`{self._formula.response}` {covariance}")
        if not self._weighting.covariates or "1" not in list(map(str, self._weighting.terms)):
            raise ValueError(f"covariance={covariance!r} needs a covariate, and its intercept.")
        slopes = self._priors.get(SLOPES, dist.Normal())
        if not (isinstance(slopes, dist.Normal) and slopes.loc == 0):
            raise ValueError(f"The prior of {SLOPES} must be Normal(0, sd), to favour no label.")
        for name in (*COMPONENT, *SCALARS):
            if isinstance(value := self._priors.get(name), float) and value <= 0:
                raise ValueError(f"{name} cannot be fixed at {value:g}. Choose a positive value.")
        self._covariance: str = covariance
        self._components: int = int(components)
        self._neighbors: int | None = None if neighbors is None else int(neighbors)

    @property
    def _samplers(self) -> tuple[str, ...]:
        return (*super()._samplers, "hmc")

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", neighbors=None" * (self._neighbors is None) + ")"

    def _arguments(self) -> dict[str, Any]:
        own = {"covariance": self._covariance, "components": self._components}
        return {**super()._arguments(), **own, "neighbors": self._neighbors}

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> TrainedMixture:
        choices, weighting = choices or self._choose(encoder), encoder.require_weighting()
        if weighting.names != choices["covariates"] or not np.allclose(weighting.sd, choices["sd"]):
            raise ValueError(
                f"{self._covariance!r} no longer gives the columns {choices['covariates']} that "
                "were fitted. Install the version of formulaic that it was fitted with."
            )
        form = ExactMixture if self._neighbors is None else TrainedMixture
        return form(self, encoder, choices, self._neighbors or 15, "auto")

    def _choose(self, encoder: Encoder) -> dict[str, Any]:
        refuse_unknown(self._priors, encoder.design.names, [*COMPONENT, SLOPES, *SCALARS])
        rows, count = encoder.training_rows(), self._components
        scales, sites = measure(Points(rows.coords, rows.times)), len(distinct_rows(rows.coords)[0])
        if not scales.repeated or not 1 < sites <= MAX_LEVELS:
            raise ValueError(
                f"CovariateMixture needs 2 to {MAX_LEVELS:,} stations that report repeatedly, but "
                f"columns {encoder.space.columns} hold {sites:,} places in {len(rows.times):,} "
                "rows. Give stgp.DNNGP a stgp.kernels.Mixture."
            )
        kernel = Exponential() * TemporalExponential() + Exponential(name="static")
        check_kernel(kernel, encoder, np.linalg.norm(rows.coords, axis=1) * encoder.space.lonlat)
        choices = {"kernel": kernel, "sphere": encoder.space.lonlat, "levels": True}
        lags = {"distance": _round(scales.extent / 7), "lag": 2 * scales.step}
        weighting = encoder.require_weighting()
        columns = {"covariates": weighting.names, "sd": weighting.sd.tolist()}
        return choices | columns | lags | {"components": count}


def _round(value: float) -> float:
    return float(round(value, -math.floor(math.log10(value))))
