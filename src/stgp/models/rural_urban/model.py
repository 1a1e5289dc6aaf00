"""The rural/urban model's settings."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stgp.data.encoder import Encoder
from stgp.data.geo.placing import in_space
from stgp.engine.choice import SOLVERS, STATE_SPACE, solver_named
from stgp.engine.priors import with_priors
from stgp.engine.settings import Choices, Settings
from stgp.inference.progress import Progress
from stgp.kernels import Kernel, Matern, TemporalExponential
from stgp.kernels.base import with_prefix
from stgp.kernels.mixture import covariates_of
from stgp.models.rural_urban import indicator
from stgp.models.rural_urban.columns import Columns
from stgp.models.rural_urban.form import RuralUrbanForm
from stgp.models.rural_urban.program import program
from stgp.models.rural_urban.search import search
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.model import placed
from stgp.workflow.serialization import refuse_unsaved, with_stand_ins
from stgp.workflow.variant import Priors, ProgramModel

_NEIGHBORS = 25


class RuralUrban(ProgramModel):
    """A regression, plus a background field, plus an urban field times a weight, plus noise.

    By default both fields are separable, and exponential in time. The first nine arguments are
    those of `stgp.DNNGP`, but `time` is required.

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
    kernel, urban_kernel
        Other kernels for the two fields. The urban one's parameters get the prefix ``urban_``.
    solver, neighbors
        As for `stgp.Variant`. By default a small network is exact, and a large one takes Vecchia.
    """

    _name = "RuralUrban"
    _own_are_covariates = False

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
        weight: str | None,
        smoothness: float = 0.5,
        count: str | None = None,
        indicator: str | None = None,
        station_effect: bool = False,
        kernel: Kernel | None = None,
        urban_kernel: Kernel | None = None,
        solver: str | None = None,
        neighbors: int = _NEIGHBORS,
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
        for argument, own in {"kernel": kernel, "urban_kernel": urban_kernel}.items():
            if own is not None and (not isinstance(own, Kernel) or covariates_of(own)):
                raise TypeError(
                    f"{argument} must be a stationary kernel, like Gneiting(), not {own!r}."
                )
        if urban_kernel is not None and weight is None:
            raise ValueError("urban_kernel has no field without a weight. Name that column.")
        check_neighbors(neighbors)
        self._kernel: Kernel | None = kernel
        self._urban_kernel: Kernel | None = urban_kernel
        self._solver: str | None = solver_named(solver)
        self._neighbors: int = int(neighbors)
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
        those parameters and ``vmse``: the mean squared error on the transformed scale. It needs
        kernels that suit the state-space solver.
        """
        refuse_unsaved(self._priors)
        kernels = self._kernels()[: 1 + (self._columns.weight is not None)]
        decays = [name for own in kernels for name in own.parameters() if name.endswith("decay")]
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
        model = self._restore({**self._arguments(), "priors": priors, "solver": STATE_SPACE})
        model, data = placed(model, data)
        form = model._form(model._encode(data, self._lonlat))
        validation = in_space(validation, form.encoder.space, form.encoder.table)[0]
        floats = {name: values.astype(float).tolist() for name, values in lists.items()}
        return search(form, validation, floats, Progress(progress))

    @property
    def _samplers(self) -> tuple[str, ...]:
        return (*super()._samplers, "gibbs")

    def _arguments(self) -> dict[str, object]:
        own = {"smoothness": self._smoothness, "station_effect": self._station_effect}
        newer = {"kernel": self._kernel, "urban_kernel": self._urban_kernel, "solver": self._solver}
        given: dict[str, object] = {name: v for name, v in newer.items() if v is not None}
        given |= {} if self._neighbors == _NEIGHBORS else {"neighbors": self._neighbors}
        return {**super()._arguments(), **self._columns._asdict(), **own, **given}

    def _kernels(self) -> tuple[Kernel, Kernel]:
        usual = Matern(smoothness=self._smoothness) * TemporalExponential()
        urban = with_prefix(self._urban_kernel or usual, "urban")
        return with_priors(self._kernel or usual, self._priors), with_priors(urban, self._priors)

    def _settings_for(self, priors: Priors) -> Settings:
        weight, count, name = self._columns
        kernel, urban = self._kernels()
        solver = self._solver
        function = functools.partial(
            program,
            kernel=kernel,
            urban_kernel=urban,
            weight=weight,
            count=count,
            station_effect=self._station_effect,
        )
        solvers = tuple(dict.fromkeys([STATE_SPACE, *SOLVERS])) if solver is None else (solver,)
        columns = tuple(column for column in (weight, count) if column is not None)
        settings = Settings(function, priors, columns, solvers, self._neighbors, sphere=True)
        return settings._replace(other_priors=indicator.PARAMETERS if name else ())

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> RuralUrbanForm:
        settings = self._settings_for(with_stand_ins(self._priors))
        return RuralUrbanForm(encoder, settings, choices, self._columns)
