"""The settings of Markov cube kriging."""

import math
import numbers
from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.encoder import Encoder
from stgp.engine.priors import Prior
from stgp.engine.settings import Choices
from stgp.models.cube.form import CubeForm, Options
from stgp.models.cube.tessellation import check_regions
from stgp.workflow.model import Model


class MarkovCube(Model):
    """A regression, plus effects of regions, intervals and cubes, plus a field inside each cube.

    A cube is one region in one interval. The model suits many points whose places change from day
    to day, such as a satellite's. The first nine arguments are those of `stgp.DNNGP`.

    Parameters
    ----------
    regions
        The columns and rows of a grid over the training data, or the regions' centres: an array
        (regions, 2) in the order and units of `coords`, or a table with those columns.
    interval
        The length of an interval, in days or in the units of a numeric time column.
    pooling
        Whether the cubes' variances share a distribution that is estimated. False gives each the
        prior of ``local_variance`` or ``nugget``, independently, as in the paper.
    flat
        A cube of at least five readings gets noise only if their standard deviation is at most
        this share of that within a typical cube.
    """

    _name = "MarkovCube"

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        noise: str | None = None,
        error: str | None = None,
        regions: ArrayLike | pd.DataFrame = (10, 10),
        interval: float = 1,
        pooling: bool = True,
        flat: float = 0.1,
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
        )
        if not (isinstance(interval, numbers.Real) and 0 < interval < math.inf):
            raise ValueError(f"interval must be a positive number, as of days, not {interval!r}.")
        if not isinstance(pooling, bool):
            raise TypeError(f"pooling must be True or False, not {pooling!r}.")
        if not (isinstance(flat, numbers.Real) and 0 <= flat < 1):
            raise ValueError(f"flat must lie in [0, 1), not {flat!r}.")
        checked = check_regions(regions, self._coords)
        self._own: Options = Options(checked, interval, pooling, flat)

    @property
    def _samplers(self) -> tuple[str, ...]:
        return "auto", "gibbs"

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), **self._own._asdict()}

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> CubeForm:
        return CubeForm(encoder, self._priors, self._own, choices)
