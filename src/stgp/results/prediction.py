"""Joint predictive draws, and what is computed from them."""

import copy
import html
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stgp.data.checks import describe_rows, numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.observation import read_flags
from stgp.data.times import label_periods, read_times, shows
from stgp.results import scores, storage
from stgp.results.blocks import Source, Statistic, Stored, check_finite, slices
from stgp.results.export import Axes, to_dataset
from stgp.results.readings import Censoring, Readings
from stgp.results.reduced import ByGroup, Reduced

Flags: TypeAlias = str | bool | pd.Series | np.ndarray | None
"""Which readings are detection limits: a column's name, a flag for each row, or one for all."""


class Prediction:
    """Joint draws at the rows of a table, in the data's own units. `Fit.predict` makes one.

    A very large one holds no draws. Each method then makes them anew, a chunk at a time.
    """

    def __init__(
        self, draws: np.ndarray | Source, table: pd.DataFrame, name: str, axes: Axes | None = None
    ) -> None:
        self._source: Any = draws if hasattr(draws, "whole") else Stored(np.asarray(draws))
        self._table, self._name, self._axes = table, name, axes
        self._censoring = Censoring(name)

    @property
    def draws(self) -> xr.DataArray:
        """The draws, (draw, row), with rows labelled by the table's index."""
        if not isinstance(self._source, Stored):
            self._source = Stored(self._source.whole())
        index = self._table.index
        draws = xr.DataArray(self._source.whole(), dims=("draw", "row"), name=self._name)
        draws = draws.assign_coords(draw=np.arange(len(draws)))
        if isinstance(index, pd.MultiIndex):
            return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "row"))
        return draws.assign_coords(row=np.asarray(index))

    def summary(self, level: float = 0.95, *, threshold: float | None = None) -> pd.DataFrame:
        """Return each row's mean, sd, median and equal-tailed interval (lower, upper).

        With a `threshold`, the column `exceedance` is the probability of lying above it.
        """
        scores.check_level(level)
        if threshold is not None:
            check_finite("threshold", threshold)

        def summarize(values: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
            lower, upper = scores.interval(values, level)
            columns = {"mean": values.mean(axis=0), "sd": scores.spread(values)}
            columns |= {"median": np.median(values, axis=0), "lower": lower, "upper": upper}
            if threshold is not None:
                columns["exceedance"] = (values > threshold).mean(axis=0)
            return columns

        return self._by_row(summarize)

    def score(self, observed: Any, level: float = 0.95, *, censored: Flags = None) -> pd.Series:
        """Score the draws against readings: a Series on the same index, or one value per row.

        Missing readings cannot be scored, and the result's name says how many were. `rmse`,
        `mae`, `bias` (prediction minus reading) and `r2` are those of the mean; `interval_score`,
        `coverage` and `width` those of the interval at `level`. `r2` is NaN for equal readings.

        `censored` marks the readings that are detection limits, by a column's name or a flag for
        each row. By default it is the model's column, in the predicted table. Draws are then
        raised to the limits, as a monitor would report them.
        """
        return scores.overall(self._scored_rows(self._readings(observed, censored), level))

    def exceedance(self, threshold: float) -> pd.Series:
        """Return each row's probability of lying above `threshold`."""
        check_finite("threshold", threshold)
        shares = self._by_row(lambda values, _: {"exceedance": (values > threshold).mean(axis=0)})
        return shares["exceedance"]

    def aggregate(
        self,
        by: Any = None,
        *,
        statistic: str = "mean",
        weights: Any = None,
        k: int | None = None,
        limit: float | None = None,
    ) -> "Prediction":
        """Reduce the rows of each group, draw by draw, which keeps their joint uncertainty.

        Parameters
        ----------
        by
            A column or index name of the table, a label per row, a ``pandas.Grouper`` with a key
            and a frequency, or a list of those. None makes all the rows one group.
        statistic
            ``"mean"``, ``"sum"``, ``"max"``, ``"kth_highest"`` with `k`, or ``"count_above"`` with
            `limit`.
        weights
            A column or a value per row, such as a population, for the mean, sum or count.

        Columns that are constant within the groups stay available, for a map or a further step.
        If the rows are results that were drawn in chunks, as a cohort's are, and a group spans
        several chunks, all are drawn again so that each group is joint.
        """
        rule, table = Statistic(statistic, k, limit), self._table.reset_index(drop=True)
        by = pd.Series("all", self._table.index, name="group") if by is None else by
        many = (
            isinstance(by, list)
            and len(by) == len(table) > table.shape[1] + self._table.index.nlevels
        )
        if many and all(np.isscalar(label) for label in by):
            by = np.array(by)  # Too many for names of columns, so a label for each row.
        keys = [self._key(item) for item in (by if isinstance(by, list | tuple) else [by])]
        if not keys:
            raise ValueError("by is empty. Name at least one column.")
        groups = table.groupby(keys, observed=True)
        group, sizes = groups.ngroup().to_numpy(), groups.size()
        if (short := sizes.to_numpy() < rule.rank).any():
            raise ValueError(
                f"The groups in {describe_rows(sizes.index, short)} of the result have fewer than "
                f"k = {k} rows. Lower k, or leave those groups out."
            )
        shares = None if weights is None else self._weights(weights, group, rule).copy()
        result = Reduced(self._source, ByGroup(group, rule, shares))
        labels = with_labels(constant_columns(table, group), sizes.index)
        return Prediction(result, labels, rule.label(self._name), self._axes)

    def to_xarray(
        self, *, level: float = 0.95, threshold: float | None = None, units: str | None = None
    ) -> xr.Dataset:
        """Return the `summary` with CF attributes: on a grid if the rows form one, else as points.

        `units` are those of the draws, such as ``"ug m-3"``. Times with a zone become UTC.
        """
        axes = self._placed()
        summary, stated = (
            self.summary(level, threshold=threshold),
            {"units": units} if units else {},
        )
        words = {"mean": "mean", "sd": "standard deviation", "median": "median"}
        words |= {end: f"{end} end of the {100 * level:g}% interval" for end in ("lower", "upper")}
        labels = {
            k: {"long_name": f"{self._name}: predictive {v}", **stated} for k, v in words.items()
        }
        labels["exceedance"] = {"long_name": f"{self._name}: probability above {threshold}"}
        labels["exceedance"]["units"] = "1"
        return to_dataset(self._table, axes, summary, labels)

    def to_netcdf(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        threshold: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write `to_xarray` to a NetCDF-4 file."""
        path = storage.destination(path, "the map")
        dataset = self.to_xarray(level=level, threshold=threshold, units=units)
        storage.write_atomically(path, dataset, {name: {"zlib": True} for name in dataset})

    def __repr__(self) -> str:
        count, rows = self._source.shape
        lazy = "" if isinstance(self._source, Stored) else ", made when they are needed"
        where = f"{rows:,} row{'s' * (rows > 1)}"
        return f"<Prediction of {self._name}: {count:,} joint draws at {where}{lazy}>"

    def _repr_html_(self) -> str:
        text = f"<p>{html.escape(repr(self)[1:-1])}</p>"
        if not isinstance(self._source, Stored):
            return text
        head = Prediction(self._source.whole()[:, :5], self._table.iloc[:5], self._name)
        return text + head.summary().to_html(float_format="{:.4g}".format)

    def _placed(self) -> Axes:
        if self._axes is None:
            raise ValueError("Only a prediction that a fit made knows its coordinates.")
        self._axes.places(self._table)
        return self._axes

    def _by_row(self, compute: Callable[[np.ndarray, np.ndarray], Any]) -> pd.DataFrame:
        """Gather the columns that ``compute(draws, row numbers)`` gives."""
        columns: dict[str, np.ndarray] = {}
        for _, rows, values in self._source.blocks(None):
            for part in slices(len(rows), len(values)):
                for name, found in compute(values[:, part], rows[part]).items():
                    columns.setdefault(name, np.empty(len(self._table)))[rows[part]] = found
        return pd.DataFrame(columns, self._table.index)

    def _readings(self, observed: Any, censored: Flags = None) -> Readings:
        """Match readings to the rows, and find which are detection limits."""
        y, table = numbers(self._aligned(observed, "observed"), allow_missing=True), self._table
        if censored is None:
            below = self._censoring.find(table, y)
        elif isinstance(censored, bool):
            below = np.full(len(y), censored)
        else:
            below = read_flags(self._column(censored, "censored"), np.isnan(y))
        placed = self._axes is not None and set(self._axes.coords) <= set(table)
        places = np.column_stack(self._placed().places(table)) if placed else None
        return Readings.of(y, below, places)

    def _scored_rows(self, readings: Readings, level: float, seed: int = 0) -> pd.DataFrame:
        """Return the scores of each row that has a reading."""
        scores.check_level(level)
        if (missing := np.isnan(readings.values)).all():
            raise ValueError("All the observed values are missing, so there is nothing to score.")
        filled = readings._replace(values=np.nan_to_num(readings.values))
        ties = scores.tie_breakers(len(missing), seed)
        found = self._by_row(
            lambda draws, at: scores.by_row(draws, filled.take(at), level, ties[at])
        )
        return found[~missing]

    def _weights(self, weights: Any, group: np.ndarray, rule: Statistic) -> np.ndarray:
        if rule.rank:
            raise ValueError(
                f"statistic={rule.name!r} takes no weights. Take a weighted mean first."
            )
        column = self._column(weights, "weights")
        values = numbers(column)
        refuse_rows(column, values < 0, "is negative", "Correct those weights.")
        empty = (np.bincount(group, values) == 0)[group] & (rule.name == "mean")
        refuse_rows(column, empty, "is 0 for a whole group,", "Leave those rows out.")
        return values

    def _column(self, name: Any, argument: str) -> pd.Series:
        if isinstance(name, str) and name not in self._table and name in self._table.index.names:
            return self._table.index.get_level_values(name).to_series(self._table.index)
        if np.ndim(name) == 0:
            require_columns(self._table, [name])
            return self._table[name]
        return self._aligned(name, argument)

    def _key(self, by: Any) -> pd.Series:
        if isinstance(by, pd.Grouper):
            return self._period(by)
        key = self._column(by, "by")
        refuse_missing(key, key.isna())
        return key.reset_index(drop=True)

    def _period(self, by: Any) -> pd.Series:
        """Label each row with its period by the local clock, as pandas would."""
        if by.key is None or by.freq is None:
            raise ValueError("Give the Grouper a key and a freq, like key='date', freq='YS'.")
        column = self._column(by.key, "by").reset_index(drop=True)
        dates, wall = read_times(column)
        if dates.dtype.kind != "M":
            raise ValueError(f"Column {by.key!r} holds numbers. Group by labels of your own.")
        # UTC offsets that differ share no zone. An hour that a clock change repeats is two.
        hourly = isinstance(by.freq, pd.offsets.Tick) and by.freq <= pd.offsets.Hour()
        if not hourly and not shows(dates, wall):
            dates = label_periods(wall, column)
        sizes = dates.to_frame(by.key).groupby(copy.copy(by)).size()
        labels = sizes.index.repeat(sizes.to_numpy())
        return pd.Series(labels[dates.rank(method="first").to_numpy(int) - 1], name=by.key)

    def _aligned(self, values: Any, argument: str) -> pd.Series:
        """Match a Series to the rows by its index, and anything else by position."""
        index = self._table.index
        if not isinstance(values, pd.Series):
            if np.shape(values) != (len(index),):
                raise ValueError(
                    f"{argument} has shape {np.shape(values)}, but {len(index):,} rows were "
                    "predicted. Pass one value per row."
                )
            return pd.Series(values, index, name=argument)
        if values.index.equals(index):
            return values
        if len(values) != len(index) and values.index.names != index.names:
            # Groups numbered 1, 2, 3 must not be looked up as row numbers.
            raise ValueError(
                f"{argument} has {len(values):,} values, but the prediction has {len(index):,} "
                f"rows, indexed by {list(index.names)}. Group the values in the same way."
            )
        absent = ~index.isin(values.index)
        if absent.any() or not values.index.is_unique:
            problem = f"lacks {describe_rows(index, absent)}" if absent.any() else "has duplicates"
            raise ValueError(
                f"The index of {argument} {problem}. Pass a column of the predicted table, or a "
                "NumPy array in the order of its rows."
            )
        return values.reindex(index)


def constant_columns(table: pd.DataFrame, group: np.ndarray) -> pd.DataFrame:
    """Return each group's first row, with the columns in which all groups' rows agree."""
    first = np.unique(group, return_index=True)[1]

    def is_constant(column: pd.Series) -> bool:
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # Its values cannot be hashed.
            return False
        return bool((codes == codes[first][group]).all())

    return table.iloc[first, [i for i, (_, c) in enumerate(table.items()) if is_constant(c)]]


def with_labels(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Index the groups' rows by their labels, which become columns too."""
    labels = index.set_names(range(index.nlevels)).to_frame().set_axis(index.names, axis=1)
    others = table.loc[:, ~table.columns.isin(index.names)].reset_index(drop=True)
    return pd.concat([labels.reset_index(drop=True), others], axis=1).set_axis(index)
