"""The rural/urban model's settings."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp.data.checks import as_table
from stgp.data.encoder import Encoder
from stgp.inference.progress import Progress
from stgp.kernels import Matern, StationEffect, TemporalExponential
from stgp.models.base import Model
from stgp.models.checks import check_kernel
from stgp.models.priors import refuse_unknown
from stgp.models.rural_urban import indicator
from stgp.models.rural_urban.columns import Columns
from stgp.models.rural_urban.search import search
from stgp.models.rural_urban.trained import TrainedRuralUrban
from stgp.models.serialization import refuse_unsaved

_FIELD_PARAMETERS = ("variance", "space_decay", "time_decay")


class RuralUrban(Model):
    """A regression, plus a background field, plus an urban field times a weight, plus noise.

    Both fields are separable, and exponential in time. The first six arguments are those of
    `stgp.DNNGP`, but `time` is required.

    Parameters
    ----------
    weight
        The column that scales the urban field, such as `stgp.data.scale_density` makes. None
        leaves that field out.
    smoothness
        Of the fields' Matern kernels in space. 0.5 is the exponential kernel.
    count
        The column of the number of readings behind each average. The noise then has variance
        ``nugget / count``.
    indicator
        A covariate that is 1 at urban sites and 0 at rural ones. It gets a spatial model of its
        own, so that new rows may lack it.
    station_effect
        Whether to give each site a lasting level of its own, which the paper does not.
    """

    _name = "RuralUrban"
    _own_are_covariates = False

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = None,
        priors: Mapping[str, Any] | None = None,
        weight: str | None,
        smoothness: float = 0.5,
        count: str | None = None,
        indicator: str | None = None,
        station_effect: bool = False,
    ) -> None:
        super().__init__(
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
        )
        if time is None:
            raise ValueError("RuralUrban needs time=. For data of one time, use stgp.DNNGP.")
        self._columns = Columns(weight, count, indicator)
        for argument, column in self._columns._asdict().items():
            if column is not None and not isinstance(column, str):
                raise TypeError(f"{argument} must name a column, not be a {type(column).__name__}.")
            if column == time:
                raise ValueError(f"{argument} cannot be the time column {time!r}.")
        if not (isinstance(smoothness, numbers.Real) and 0 < smoothness < math.inf):
            raise ValueError(f"smoothness must be a positive number, not {smoothness!r}.")
        if indicator is not None and (weight is None or indicator not in self._formula.covariates):
            raise ValueError(
                f"The indicator {indicator!r} is predicted from the weight, and acts through the "
                "mean. Name the weight column, and put the indicator in the formula."
            )
        if self._priors.get("nugget") == 0:
            raise ValueError("RuralUrban needs a positive nugget. Estimate it, or fix it above 0.")
        if not isinstance(station_effect, bool):
            raise TypeError(f"station_effect must be True or False, not {station_effect!r}.")
        self._smoothness: float = float(smoothness)
        self._station_effect: bool = station_effect
        self._own_columns = tuple(name for name in self._columns if name is not None)

    def search_decays(
        self,
        data: pd.DataFrame,
        validation: pd.DataFrame,
        grid: Mapping[str, Sequence[float]],
        *,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Fit `data` with each combination of fixed decays, and predict `validation`.

        `grid` maps names, such as ``"space_decay"``, to the values to try. The other parameters are
        set to their posterior mode. The result has a row for each combination, the best first, with
        those parameters and ``vmse``: the mean squared error on the transformed scale.
        """
        data, validation = as_table(data), as_table(validation)
        refuse_unsaved(self._priors)
        decays = [name for name in self._parameters() if name.endswith("decay")]
        if not isinstance(grid, Mapping) or not grid or not set(grid) <= set(decays):
            raise ValueError(f"grid must be a dict from some of {decays} to lists of values.")
        lists = {name: np.ravel(values) for name, values in grid.items()}
        for name, values in lists.items():
            if (
                values.dtype.kind not in "iuf"
                or not values.size
                or not np.all((values > 0) & np.isfinite(values))
            ):
                raise ValueError(f"The grid's values of {name} must be positive numbers.")
        priors = self._priors | {name: float(values[0]) for name, values in lists.items()}
        arguments: dict[str, Any] = {**self._arguments(), "priors": priors}
        model = type(self)(**arguments)
        trained = model._train(model._encode(data, self._lonlat))
        floats = {name: values.astype(float).tolist() for name, values in lists.items()}
        return search(trained, validation, floats, Progress(progress))

    @property
    def _samplers(self) -> tuple[str, ...]:
        return (*super()._samplers, "gibbs")

    def _arguments(self) -> dict[str, Any]:
        own = {"smoothness": self._smoothness, "station_effect": self._station_effect}
        return {**super()._arguments(), **self._columns._asdict(), **own}

    def _parameters(self) -> list[str]:
        prefixes = [""] if self._columns.weight is None else ["", "urban_"]
        names = [prefix + name for prefix in prefixes for name in _FIELD_PARAMETERS]
        return names + ["station_variance"] * self._station_effect

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> TrainedRuralUrban:
        return TrainedRuralUrban(self, encoder, choices or self._choose(encoder), self._columns)

    def _choose(self, encoder: Encoder) -> dict[str, Any]:
        names = self._parameters()
        others = ["nugget", *(indicator.PARAMETERS if self._columns.indicator else ())]
        refuse_unknown(self._priors, encoder.design.names, names + others)
        fields = [
            Matern(smoothness=self._smoothness, name=name) * TemporalExponential(name=name)
            for name in ("", "urban")
        ]
        kernel = fields[0] if self._columns.weight is None else fields[0] + fields[1]
        kernel = kernel + StationEffect() if self._station_effect else kernel
        fixed = {k: v for k, v in self._priors.items() if k in names and isinstance(v, float)}
        kernel = kernel.with_parameters(fixed)
        radius = np.linalg.norm(encoder.training_rows().coords, axis=1) * encoder.space.lonlat
        check_kernel(kernel, encoder, radius)
        return {"kernel": kernel, "sphere": encoder.space.lonlat, "levels": False}
