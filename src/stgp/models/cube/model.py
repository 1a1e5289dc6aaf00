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
from stgp.workflow.arguments import check_flag, fill_docstring
from stgp.workflow.model import Model


@fill_docstring
class MarkovCube(Model):
    """Markov cube kriging, for very many points whose places change from day to day.

    This is the model of Liang and Kumar (2013), which suits data such as a satellite's pixels.
    Space is cut into regions and time into intervals, and a cube is one region in one interval. The
    model is a regression, plus effects of the regions, the intervals and the cubes, plus a spatial
    field inside each cube, plus noise. The formula may have smooths, groups and offsets, with up to
    200 effects in all, but not `vary`.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs}
    transform : {None, "sqrt", "log", "boxcox"}, default None
        The scale on which the response is modelled. Predictions are transformed back. With
        `"boxcox"`, `priors` has to fix `boxcox_power`.
    {priors}
    noise, error : None
        A fit refuses any other value, because each cube has a nugget of its own.
    regions : pair of int, array_like or pandas.DataFrame, default (10, 10)
        The numbers of regions along the two `coords`, in a grid over the range of the training
        data. Or the regions' centres: an array of shape (regions, 2) in the order and the units of
        `coords`, or a table with those columns. Degrees are projected first. There may be up to
        2,500 regions.
    interval : float, default 1
        The length of an interval. For dates it is in days, counted by the wall clock from the first
        day's midnight. Otherwise it is in the time column's units. Without `time` there is one
        interval.
    pooling : bool, default True
        Whether the logarithms of the cubes' variances share a normal distribution, whose centre and
        spread are estimated. False gives each cube the priors of `local_variance` and `nugget`,
        independently, as in the paper.
    flat : float, default 0.1
        A cube of at least five readings has only noise, and no field, if the standard deviation of
        its readings is at most this share of that in the median cube. It lies in [0, 1).

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed.
    TypeError
        If `pooling` is not a bool, or `priors` is not a dict.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.simulate.cube_field(side=10, times=3)
    >>> model = stgp.MarkovCube("value ~ 1", coords=("x", "y"), time="t", regions=(2, 2))
    >>> simulated = model.prior_predictive(table, draws=10, progress=False)
    >>> simulated["prior_predictive"]["y"].shape
    (1, 10, 300)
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
            raise ValueError(
                f"interval must be a positive number, like 7 for a week, not {interval!r}."
            )
        check_flag("pooling", pooling)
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
