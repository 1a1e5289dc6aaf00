"""The multi-source model's settings."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp._runtime import entry_point
from stgp._warnings import warn
from stgp.data.encoder import NEW_TABLE, Encoder, Rules
from stgp.engine.choice import BANDED
from stgp.engine.settings import Choices, Settings
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.models.multi_source.candidates import compare, read_folds
from stgp.models.multi_source.columns import Columns
from stgp.models.multi_source.form import MultiSourceForm
from stgp.models.multi_source.program import program
from stgp.workflow.arguments import check_column, check_flag, check_positive, fill_docstring
from stgp.workflow.model import placed
from stgp.workflow.serialization import refuse_unsaved, with_stand_ins
from stgp.workflow.variant import Priors, Program, ProgramModel, Variant


class _Options(NamedTuple):
    """The arguments of the program, besides the columns."""

    short_range: bool
    interaction: bool
    linearize: bool | str
    summed: bool
    knots: tuple[int, ...]
    taper: float
    smoothness: float


@fill_docstring
class MultiSource(ProgramModel):
    """A model of the outdoor concentration, seen through outdoor, indoor and multi-day readings.

    This is the model of Bliznyuk, Paciorek, Schwartz and Coull (2014). The logarithm of the outdoor
    concentration is a regression, plus splines in space and over the year, plus a short-range
    process. Each source of readings has its own observation model. The table has a row for each
    place and day, and predictions are of the outdoor concentration.

    Parameters
    ----------
    {formula, coords}
    time : str
        The column of times, which this model requires. Dates count by their calendar day, and
        numbers have to be whole days.
    {lonlat, crs}
    transform : {"log"}, default "log"
        The model is always on the log scale.
    {priors, noise, error}
    source : str, default "source"
        The column that says whether a row is `"outdoor"`, `"indoor"` or `"aggregate"`, which is one
        day of a multi-day reading.
    site : str, default "site"
        The column that names the household of an indoor or multi-day reading.
    reading : str, default "reading"
        The column of the label that the days of one multi-day reading share. Each of those rows
        repeats the reading's value. `stgp.data.expand_readings` makes such rows.
    short_range : bool, default True
        Whether to include the short-range process.
    interaction : bool, default False
        Whether the spatial spline changes over the year.
    linearize : {True, False, "naive"}, default True
        How multi-day readings are modelled. True expands them to first order about the
        concentrations that the daily readings predict, as the paper does. False samples the exact
        model, which takes longer, and refuses `noise` and `error`. `"naive"` replaces the logarithm
        of a mean by the mean of the logarithms.
    summed : bool, default False
        Whether a multi-day reading is the sum of its days' concentrations, and not their mean.
    knots : pair of int, default (60, 7)
        The largest numbers of knots in space and over the year. 0 leaves that spline out.
    taper : float, default 7
        The lag, in days, at which the short-range process's correlation reaches 0.
    smoothness : float, default 2.0
        The smoothness of that process's Matern correlation in space.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `time` is missing, if `source` is in the formula, or if a nugget, `space_decay` or any
        variance but `household_variance` is fixed at 0.
    TypeError
        If `short_range`, `interaction` or `summed` is not a bool, `priors` is not a dict, or
        `error` is not a column's name.

    See Also
    --------
    stgp.evaluation.linearization_error : How far the linearisation is off.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.simulate.multi_source_network(days=200)
    >>> sorted(set(table["source"]))
    ['aggregate', 'indoor', 'outdoor']
    >>> model = stgp.MultiSource(
    ...     "bc ~ central", coords=("x_km", "y_km"), time="date", short_range=False, knots=(0, 0)
    ... )
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> "indoor_slope" in prior
    True
    """

    _name = "MultiSource"

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = "log",
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
        source: str = "source",
        site: str = "site",
        reading: str = "reading",
        short_range: bool = True,
        interaction: bool = False,
        linearize: bool | str = True,
        summed: bool = False,
        knots: Sequence[int] = (60, 7),
        taper: float = 7,
        smoothness: float = 2.0,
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
        if time is None or transform != "log":
            raise ValueError("MultiSource needs time=, and transform='log'.")
        self._columns = Columns(source, site, reading)
        taken = self._formula.response, time, *self._coords
        for argument, column in self._columns._asdict().items():
            check_column(argument, column, taken)
        if source in self._formula.covariates:
            raise ValueError(
                f"Each source has its own intercept. Take {source!r} out of the formula."
            )
        check_flag("short_range", short_range)
        check_flag("interaction", interaction)
        check_flag("summed", summed)
        if not isinstance(linearize, bool) and linearize != "naive":
            raise ValueError(f"linearize must be True, False or 'naive', not {linearize!r}.")
        if linearize is False and (noise or error):
            raise ValueError("The exact model cannot take noise= or error=. Use linearize=True.")
        if np.shape(knots) != (2,):
            raise ValueError(f"knots must be two counts, like (60, 7), not {knots!r}.")
        for count in knots:
            check_whole("Each of knots", count, 0)
        check_positive("taper", taper)
        check_positive("smoothness", smoothness)
        for name, prior in self._priors.items():
            is_needed = name.endswith(("variance", "nugget", "space_decay"))
            if is_needed and prior == 0 and name != "household_variance":
                raise ValueError(
                    f"{name} must be positive. Leave its term out, or fix it at a small value."
                )
        counts = tuple(map(int, knots))
        self._own = _Options(short_range, interaction, linearize, summed, counts, taper, smoothness)
        self._label_columns = tuple(self._columns)

    @entry_point
    def compare_candidates(
        self, data: pd.DataFrame, folds: int | str = 4, *, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Cross-validate the paper's eight candidate models at outdoor stations, as in its Table 2.

        The candidates are this model with and without each of the short-range process, the
        interaction and the multi-day readings. Each has its parameters at their posterior mode.
        Every reading at a held-out place is hidden, indoor ones too.

        Parameters
        ----------
        data : pandas.DataFrame or geopandas.GeoDataFrame
            The readings, as for `fit`.
        folds : int or str, default 4
            The number of folds, over which the outdoor stations are spread so as to balance their
            readings. Or a column of fold labels, which is missing in rows that are never held out.
        seed : int, default 0
            The seed of the draws from which the predictive variances are estimated.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        pandas.DataFrame
            A row for each candidate, indexed by `short_range`, `interaction` and `multi_day`. The
            scores are on the log scale, and averaged over the folds. They are the mean squared
            error `mspe`, the `correlation`, the `coverage`, `width` and `interval_score` of 95%
            intervals, `crps`, and the mean log predictive density `log_score`.

        Raises
        ------
        ValueError
            If `fit` would refuse `data`, if there are fewer outdoor stations than folds, or if the
            column of folds labels no outdoor row or splits a place between folds.

        Warns
        -----
        UserWarning
            If the data allow no interaction. The candidates that have one are then left out.
        """
        model, data = placed(self, data)
        refuse_unsaved(self._priors)
        check_whole("seed", seed, 0)
        encoder = model._encode(data, self._lonlat)
        fold = read_folds(data, encoder, self._columns, folds)

        def build(short_range: bool, interaction: bool) -> MultiSourceForm:
            own = {"short_range": short_range, "interaction": interaction}
            # Only the largest candidate counts as a new fit, whose priors' names are checked.
            is_whole = short_range and interaction == interactions[-1]
            return self._form(encoder, None if is_whole else {"levels": False}, **own)

        interactions = [False]
        splines = {"spatial_trend", "annual_trend"} & build(False, False).structure.effects.keys()
        interactions += [True] * (len(splines) == 2)
        build(True, interactions[-1])
        if len(interactions) == 1:
            warn("The data allow no interaction, so it is not compared.")
        return compare(build, interactions, fold, seed, Progress(progress))

    def as_variant(self, program: Program | None = None, columns: Sequence[str] = ()) -> Variant:
        """Return the linearised model as a `stgp.Variant`, with its own program or with yours.

        The variant's table needs the columns `source`, `site` and `reading`, with a label in
        `reading` only in multi-day rows. The variant predicts each new row for its own source,
        which is outdoor if the new table has no such column.

        Parameters
        ----------
        program : callable, optional
            A function of one `stgp.VariantData`, which takes the place of the model's own program.
            All the other settings stay as they are.
        columns : sequence of str, default ()
            Any further columns that `program` reads.

        Returns
        -------
        Variant
            The model with that program, or else with its own.

        Raises
        ------
        TypeError
            If `program` is not callable.
        ValueError
            If the model has `linearize=False`, whose sampler no variant has.
        """
        if not self._own.linearize:
            raise ValueError(
                "The exact model has a sampler of its own, so no Variant equals it. Use "
                "linearize=True."
            )
        return super().as_variant(program, columns)

    @property
    def _samplers(self) -> tuple[str, ...]:
        return super()._samplers if self._own.linearize else ("auto", "gibbs")

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), **self._columns._asdict(), **self._own._asdict()}

    def _encode(
        self, table: pd.DataFrame, lonlat: bool | None, rules: Rules = NEW_TABLE
    ) -> Encoder:
        return super()._encode(self._columns.checked(table, self._formula.response), lonlat, rules)

    def _settings_for(self, priors: Priors, **changes: bool) -> Settings:
        own = self._own._asdict()
        own.update(changes)
        function = functools.partial(program, columns=self._columns, **own)
        source, site, reading = self._columns
        found = Settings(function, priors, (source, site), (BANDED,), reading=reading, daily=True)
        return found._replace(taper=self._own.taper)

    def _form(
        self, encoder: Encoder, choices: Choices | None = None, **changes: bool
    ) -> MultiSourceForm:
        settings = self._settings_for(with_stand_ins(self._priors), **changes)
        own = {"is_exact": not self._own.linearize, "summed": self._own.summed}
        return MultiSourceForm(encoder, settings, choices, self._columns, **own)
