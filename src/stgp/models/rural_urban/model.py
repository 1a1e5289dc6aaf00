"""The rural/urban model's settings."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stgp._runtime import entry_point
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
from stgp.workflow.arguments import check_flag, check_positive, fill_docstring
from stgp.workflow.model import placed
from stgp.workflow.serialization import refuse_unsaved, with_stand_ins
from stgp.workflow.variant import Priors, ProgramModel

_NEIGHBORS = 25


@fill_docstring
class RuralUrban(ProgramModel):
    """A model of a network whose concentrations vary more in cities.

    This is the model of Sahu, Gelfand and Holland (2006): a regression, plus a background process,
    plus an urban process times a weight, plus noise. By default both processes are separable, with
    a Matern correlation in space and an exponential one in time.

    Parameters
    ----------
    {formula, coords, required time, lonlat, crs, transform, priors, noise, error}
    weight : str or None
        The column that multiplies the urban process, such as `stgp.data.scale_density` makes. Its
        values are 0 or more, and may change with time. None leaves the urban process out.
    smoothness : float, default 0.5
        The smoothness of both Matern correlations. 0.5 gives the exponential correlation.
    count : str, optional
        The column of the number of readings behind each average, such as `stgp.data.weekly_means`
        makes. The noise then has variance `nugget / count`. Predictions of new readings need the
        column too, with no zeros.
    indicator : str, optional
        A covariate of the formula that is 1 at urban stations and 0 at rural ones. It gets a
        spatial model of its own, so that new rows may lack it. It needs `weight`.
    station_effect : bool, default False
        Whether to add independent station intercepts. The paper has none, but real networks often
        need them.
    kernel : stgp.kernels.Kernel, optional
        Another stationary kernel for the background process, such as `Gneiting()`.
    urban_kernel : stgp.kernels.Kernel, optional
        Another stationary kernel for the urban process. Its parameters get the prefix `urban_`.
    solver : {None, "state_space", "dense", "kronecker", "banded", "vecchia"}, default None
        How the likelihood is computed. By default, up to 200 stations get the exact state-space
        solver, and larger networks get Vecchia's approximation. `"state_space"` keeps a large
        network exact, at a cost that grows with the cube of the number of stations.
    neighbors : int, default 25
        The size of the conditioning sets, if Vecchia's approximation is used.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `time` is missing, if the nugget is fixed at 0, if `indicator` is not in the formula, or if
        `indicator` or `urban_kernel` is given without `weight`.
    TypeError
        If a kernel is not a stationary kernel, `station_effect` is not a bool, `priors` is not a
        dict, or an argument that names a column is not text.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.simulate.rural_urban_network(sites=8, holdout=0, weeks=6)
    >>> model = stgp.RuralUrban(
    ...     "pm25 ~ weight", coords=("x_km", "y_km"), time="date", transform="sqrt", weight="weight"
    ... )
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> "urban_variance" in prior
    True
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
        check_positive("smoothness", smoothness)
        if indicator is not None and (weight is None or indicator not in self._formula.covariates):
            raise ValueError(
                f"The indicator {indicator!r} is predicted from the weight, and acts through the "
                "mean. Name the weight column, and put the indicator in the formula."
            )
        if self._priors.get("nugget") == 0:
            raise ValueError("RuralUrban needs a positive nugget. Estimate it, or fix it above 0.")
        check_flag("station_effect", station_effect)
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

    @entry_point
    def search_decays(
        self,
        data: pd.DataFrame,
        validation: pd.DataFrame,
        grid: Mapping[str, Sequence[float]],
        *,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Choose fixed decays from a grid, by the error at validation rows.

        This is section 5.1 of Sahu, Gelfand and Holland (2006). For each combination of decays, the
        other parameters are set to their posterior mode, and the validation rows are predicted. The
        kernels have to suit the state-space solver.

        Parameters
        ----------
        data : pandas.DataFrame or geopandas.GeoDataFrame
            The training rows, as for `fit`.
        validation : pandas.DataFrame or geopandas.GeoDataFrame
            The rows to predict, with their readings. Rows without a reading are left out.
        grid : dict
            Maps the names of decays, such as `"space_decay"`, to lists of positive values to try.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        pandas.DataFrame
            A row for each combination, the best first. It holds the decays, the other parameters,
            and `vmse`, the mean squared error at the validation rows on the transformed scale.

        Raises
        ------
        ValueError
            If `grid` has other names or values, if `fit` would refuse `data`, or if `validation`
            has no reading or lacks the indicator. Also if the model has Box-Cox, or a term that is
            not an ordinary one, such as a smooth, in its formula or its `noise`.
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
