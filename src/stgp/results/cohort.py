"""From people's addresses and windows to the days to predict, and back to their exposures."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csc_array
from scipy.sparse.csgraph import connected_components

from stgp._warnings import warn
from stgp.data.checks import numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.periods import Periods
from stgp.data.schedule import Schedule
from stgp.data.times import as_times
from stgp.inference.options import check_whole
from stgp.results.batches import Batch, Statistic, slices
from stgp.results.reduced import Reduction

_MAX_DAYS = 30_000_000  # Over all people and lags.
_LONGEST = 50_000  # Days at one address.


class Cohort(Reduction):
    """A checked table of addresses. Its days get times of the same kind as the `fitted` ones.

    Attributes
    ----------
    days
        A row for each address and day that is needed, labelled like its address.
    index
        The labels of the exposures.
    """

    def __init__(
        self,
        people: pd.DataFrame,
        by: list[str],
        window: tuple[str, str],
        fitted: pd.Series,
        lags: int | Sequence[int],
        weights: str | None,
        statistic: Statistic,
        pollutant: str | None = None,
    ) -> None:
        require_columns(people, [*by, *window, *([weights] if weights else [])])
        for name in by:
            refuse_missing(people[name], people[name].isna())
        several, lags = np.ndim(lags) > 0, _check_lags(lags)
        self._schedule = schedule = Schedule(fitted, people[window[0]])
        if (as_times(people[window[0]]).dtype.kind == "M") != (schedule.calendar is not None):
            kind = "dates, like '2005-01-31'" if schedule.calendar else "numbers"
            raise ValueError(f"Columns {window} must hold {kind}, as the fit's times did.")
        periods = Periods(
            schedule.days(people[window[0]]), schedule.days(people[window[1]]), _LONGEST
        )
        if (total := periods.lengths.sum() * len(lags)) > _MAX_DAYS:
            raise ValueError(
                f"The windows and lags come to {total:,} days, and a call takes {_MAX_DAYS:,}. "
                "Pass the people in parts."
            )
        groups = people.groupby(by, observed=True)
        owner, self.index = groups.ngroup().to_numpy(), groups.size().index
        row, day = periods.expand()
        day += periods.first[row] + max(lags)
        span = day.max() + 1
        cells, cell, visits = np.unique(
            owner[row] * span + day, return_inverse=True, return_counts=True
        )
        exposure = cells // span

        def refuse(name: str, bad: np.ndarray, problem: str, remedy: str) -> None:
            refuse_rows(people[name], np.bincount(row, bad[cell]) > 0, problem, remedy)

        share = np.ones(len(people)) if weights is None else numbers(people[weights])
        if weights is None:
            remedy = "Both ends of a window count. End it a day earlier, or pass weights=."
            refuse(window[0], visits > 1, "gives one person two addresses on a day", remedy)
        else:
            refuse_rows(people[weights], share <= 0, "is not positive", "Drop those addresses.")
        short = np.bincount(exposure)[exposure] < statistic.rank
        refuse(window[1], short, f"leaves fewer than {statistic.rank} days", "Lower k.")

        by_cell, starts, links = row[np.argsort(cell)], np.cumsum(visits) - visits, []
        person = pd.factorize(people[by[0]])[0]
        history = person  # A lagged day takes its address from the same person and pollutant.
        if pollutant is not None:
            history = people.groupby([by[0], pollutant], observed=True).ngroup().to_numpy()
        moments = history[by_cell[starts]] * span + cells % span
        for number, lag in enumerate(lags):
            home = _homes(cells, moments, span, lag)
            each = np.repeat(np.arange(len(cells)), visits[home])
            address = by_cell[
                starts[home][each] + np.arange(len(each)) - np.searchsorted(each, each)
            ]
            links.append((address * span + cells[each] % span - lag, each * len(lags) + number))
        visit, target = map(np.concatenate, zip(*links, strict=True))
        local = schedule.local_times(periods.dates(np.arange(span) - max(lags)))
        moment, local = pd.factorize(local)  # The days of a month share a monthly reading.
        needed, source = np.unique(visit - visit % span + moment[visit % span], return_inverse=True)
        row, day = np.divmod(needed, span)
        weight = share[row[source]]
        self._mixing = csc_array((weight / np.bincount(target, weight)[target], (target, source)))
        self._exposure = (exposure[:, None] * len(lags) + np.arange(len(lags))).ravel()
        self._person, self._statistic = person[row], statistic
        self.days = people.drop(columns=list(window)).iloc[row]
        self.days[fitted.name] = schedule.times(pd.Series(local)).array.take(day)
        self._local = local.take(day)
        if several:
            labels = self.index.repeat(len(lags)).to_frame(index=False)
            labels.insert(len(by), "lag", np.tile(lags, len(self.index)))
            self.index = pd.MultiIndex.from_frame(labels)
        self.size = len(self.index)
        for note in schedule.notes:
            warn(note)
        if schedule.period and statistic.name not in ("mean", "sum"):
            warn(
                f"Column {fitted.name!r} was fitted to whole {schedule.period}, not daily "
                f"readings, so statistic={statistic.name!r} sees no change from day to day."
            )

    def join(self, covariates: pd.DataFrame, time: str) -> None:
        """Add columns to the days, matching on the time and any other shared columns."""
        require_columns(covariates, [time])
        keys = [name for name in covariates if name in self.days]
        days = self._schedule.days(covariates[time])
        if days.dtype.kind != self._local.dtype.kind:
            raise ValueError(f"Column {time!r} of covariates must hold what the fit's times did.")
        covariates = covariates.assign(**{time: self._schedule.local_times(days).array})
        remedy = f"Keep one row for each value of {keys}."
        if self._schedule.period:
            remedy += f" The fit's readings are of whole {self._schedule.period}."
        refuse_rows(covariates[time], covariates.duplicated(keys), "repeats", remedy)
        joined = self.days.assign(**{time: self._local}).merge(
            covariates, "left", keys, indicator="_found"
        )
        if (absent := (joined.pop("_found") != "both").to_numpy()).any():
            raise ValueError(
                f"covariates lacks {absent.sum():,} of the days that are needed, such as "
                f"{joined.loc[absent.argmax(), keys].to_dict()}. Add them, lagged days included, "
                "or drop a column that should not be matched on."
            )
        self.days = joined.set_axis(self.days.index).assign(**{time: self.days[time].array})

    def together(self, outer: np.ndarray | None) -> np.ndarray:
        """Group the days by person, or by `outer` groups, which merge where they share a day."""
        if outer is None:
            return self._person
        uses, starts = outer[self._exposure][self._mixing.indices], self._mixing.indptr
        first = uses[starts[:-1]]  # One of the groups that use each day.
        others = first.repeat(np.diff(starts))
        differ, count = uses != others, outer.max() + 1
        shared = csc_array((np.ones(differ.sum()), (uses[differ], others[differ])), (count, count))
        return connected_components(shared, directed=False)[1].astype(int)[first]

    def apply(self, batch: Batch) -> Batch:
        """Turn draws at the days into draws of exposures."""
        draws, rows, values = batch
        mixing = self._mixing[:, rows]
        cells = np.unique(mixing.indices)
        mixing = mixing[cells].tocsr()
        own, group = np.unique(self._exposure[cells], return_inverse=True)
        result = np.empty((len(values), len(own)))
        for part in slices(len(values), 4 * len(cells)):
            mixed = np.stack([mixing @ draw for draw in values[part]])  # Faster than transposing.
            result[part] = self._statistic.apply(mixed, group)
        return Batch(draws, own, result)


def _homes(cells: np.ndarray, moments: np.ndarray, span: int, lag: int) -> np.ndarray:
    """Find the cell that says where each person lived `lag` days earlier, in its group if possible.

    `cells` count the days of groups, and `moments` those of people, each in strides of `span`.
    """
    order, own = np.argsort(moments, kind="stable"), np.searchsorted(cells, cells - lag)
    latest = np.searchsorted(moments[order], moments - lag, side="right") - 1
    earliest = np.searchsorted(moments[order], moments - moments % span)
    return np.where(cells[own] == cells - lag, own, order[np.maximum(latest, earliest)])


def _check_lags(lags: int | Sequence[int]) -> list[int]:
    days: list = list(lags) if isinstance(lags, Iterable) and np.ndim(lags) else [lags]
    for lag in days:
        check_whole("Each lag", lag, 0)
    if not days or len(set(days)) < len(days):
        raise ValueError(f"lags must be a number of days, or a list of different ones, not {days}.")
    return days
