"""The multi-source model's settings."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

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


class MultiSource(ProgramModel):
    """One outdoor process, seen through outdoor, indoor and multi-day readings.

    Its logarithm is a regression, splines in space and over the year, and a short-range field.
    The table has a row for each site and day. The first nine arguments are those of `stgp.DNNGP`,
    but `time` is required, and `transform` is always ``"log"``.

    Parameters
    ----------
    source
        The column that says ``"outdoor"``, ``"indoor"`` or ``"aggregate"``.
    site
        The column that names the household of an indoor reading.
    reading
        The column whose value the days of one multi-day reading share. They repeat its response.
    short_range
        Whether to include the short-range field.
    interaction
        Whether the spatial spline changes over the year.
    linearize
        True expands the multi-day readings about the predictor from the daily ones. False samples
        the exact model. ``"naive"`` takes the logarithm of a mean for the mean of the logarithms.
    summed
        Whether a multi-day response is the sum of its days' concentrations, and not their mean.
    knots
        The most knots in space and over the year. 0 leaves a spline out.
    taper
        The lag, in days, at which the short-range field's correlation ends.
    smoothness
        Of that field's Matern kernel in space.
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
            if not isinstance(column, str) or column in taken:
                raise ValueError(
                    f"{argument} must name a column with no other role, not {column!r}."
                )
        if source in self._formula.covariates:
            raise ValueError(
                f"Each source has its own intercept. Take {source!r} out of the formula."
            )
        flags = {"short_range": short_range, "interaction": interaction, "summed": summed}
        for argument, flag in flags.items():
            if not isinstance(flag, bool):
                raise TypeError(f"{argument} must be True or False, not {flag!r}.")
        if not isinstance(linearize, bool) and linearize != "naive":
            raise ValueError(f"linearize must be True, False or 'naive', not {linearize!r}.")
        if linearize is False and (noise or error):
            raise ValueError("The exact model cannot take noise= or error=. Use linearize=True.")
        if np.shape(knots) != (2,):
            raise ValueError(f"knots must be two counts, like (60, 7), not {knots!r}.")
        for count in knots:
            check_whole("Each of knots", count, 0)
        for argument, value in {"taper": taper, "smoothness": smoothness}.items():
            if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
                raise ValueError(f"{argument} must be a positive number, not {value!r}.")
        for name, prior in self._priors.items():
            is_needed = name.endswith(("variance", "nugget", "space_decay"))
            if is_needed and prior == 0 and name != "household_variance":
                raise ValueError(
                    f"{name} must be positive. Leave its term out, or fix it at a small value."
                )
        counts = tuple(map(int, knots))
        self._own = _Options(short_range, interaction, linearize, summed, counts, taper, smoothness)
        self._label_columns = tuple(self._columns)

    def compare_candidates(
        self, data: pd.DataFrame, folds: int | str = 4, *, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Cross-validate the paper's eight candidates at outdoor sites, as in its Table 2.

        They are this model with or without the short-range field, the interaction and the multi-day
        readings, each with its parameters at their posterior mode. `folds` is the number of groups
        into which the outdoor sites are dealt, or a column of fold labels, missing in the rows that
        are never held out. Other readings at a held-out place are hidden with it.

        The scores are on the log scale, and averaged over the folds: `mspe`, `correlation`, the
        `coverage`, `width` and `interval_score` of 95% intervals, `crps`, and `log_score`, the mean
        log predictive density.
        """
        model, data = placed(self, data)
        refuse_unsaved(self._priors)
        check_whole("seed", seed, 0)
        encoder = model._encode(data, self._lonlat)
        fold = read_folds(data, encoder, self._columns, folds)

        def build(short_range: bool, interaction: bool) -> MultiSourceForm:
            own = {"short_range": short_range, "interaction": interaction}
            is_whole = short_range and interaction == interactions[-1]  # It checks the priors.
            return self._form(encoder, None if is_whole else {"levels": False}, **own)

        interactions = [False]
        splines = {"spatial_trend", "annual_trend"} & build(False, False).structure.effects.keys()
        interactions += [True] * (len(splines) == 2)
        build(True, interactions[-1])
        if len(interactions) == 1:
            warn("The data allow no interaction, so it is not compared.")
        return compare(build, interactions, fold, seed, Progress(progress))

    def as_variant(self, program: Program | None = None, columns: Sequence[str] = ()) -> Variant:
        """Return the `stgp.Variant` that equals the linearised model, or has another `program`.

        Its table needs all three columns, with a `reading` only in multi-day rows. It predicts each
        new row for its own source, which is outdoor if the table has no such column.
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
