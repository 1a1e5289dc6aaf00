"""The multi-source model's settings."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import as_table
from stgp.data.encoder import NEW_TABLE, Encoder, Rules
from stgp.inference.options import check_whole
from stgp.inference.progress import Progress
from stgp.models.base import Model
from stgp.models.multi_source.candidates import compare, read_folds
from stgp.models.multi_source.columns import Columns
from stgp.models.multi_source.trained import Settings, TrainedMultiSource
from stgp.models.serialization import refuse_unsaved


class MultiSource(Model):
    """One outdoor process, seen through outdoor, indoor and multi-day readings.

    Its logarithm is a regression, splines in space and over the year, and a short-range field.
    The table has a row for each site and day. The first six arguments are those of `stgp.DNNGP`,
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
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = "log",
        priors: Mapping[str, Any] | None = None,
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
            formula, coords=coords, time=time, lonlat=lonlat, transform=transform, priors=priors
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
        if np.shape(knots) != (2,):
            raise ValueError(f"knots must be two counts, like (60, 7), not {knots!r}.")
        for count in knots:
            check_whole("Each of knots", count, 0)
        for argument, value in {"taper": taper, "smoothness": smoothness}.items():
            if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
                raise ValueError(f"{argument} must be a positive number, not {value!r}.")
        sizes = int(knots[0]), int(knots[1])
        self._settings = Settings(
            short_range, interaction, linearize, summed, sizes, taper, smoothness
        )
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
        data = as_table(data)
        refuse_unsaved(self._priors)
        check_whole("seed", seed, 0)
        encoder = self._encode(data, self._lonlat)
        fold = read_folds(data, encoder, self._columns, folds)

        def build(short_range: bool, interaction: bool) -> TrainedMultiSource:
            settings = self._settings._replace(short_range=short_range, interaction=interaction)
            settings = settings._replace(linearize=settings.linearize or True)
            return TrainedMultiSource(self, encoder, self._columns, settings, None)

        interactions = [False, True][: max(1, len(build(False, False).trend.splines))]
        build(True, interactions[-1]).check()
        if len(interactions) == 1:
            warn("The data allow no interaction, so it is not compared.")
        return compare(build, interactions, fold, seed, Progress(progress))

    @property
    def _samplers(self) -> tuple[str, ...]:
        return super()._samplers if self._settings.linearize else ("auto", "gibbs")

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), **self._columns._asdict(), **self._settings._asdict()}

    def _encode(
        self, table: pd.DataFrame, lonlat: bool | None, rules: Rules = NEW_TABLE
    ) -> Encoder:
        return super()._encode(self._columns.checked(table, self._formula.response), lonlat, rules)

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> TrainedMultiSource:
        trained = TrainedMultiSource(self, encoder, self._columns, self._settings, choices)
        if choices is None:
            trained.check()
        return trained
