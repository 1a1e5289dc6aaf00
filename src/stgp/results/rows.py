"""The table that a prediction is for, and how a user's columns are matched to its rows."""

import copy
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stgp.data.checks import describe_rows, numbers, refuse_missing, require_columns
from stgp.data.observation import read_flags
from stgp.data.times import label_periods, read_times, shows
from stgp.results.axes import Axes
from stgp.results.readings import Censoring, Readings

PerRow: TypeAlias = pd.Series | ArrayLike
"""A Series, which is matched by its index, values in the rows' order, or a column's name."""

Flags: TypeAlias = str | bool | pd.Series | np.ndarray | None
"""Which readings are detection limits: a column's name, a flag for each row, or one for all."""


class PredictedRows(NamedTuple):
    table: pd.DataFrame
    name: str  # Of what is predicted.
    axes: Axes | None
    censoring: Censoring

    def placed(self) -> Axes:
        if self.axes is None:
            raise ValueError("Only a prediction that a fit made knows its coordinates.")
        self.axes.places(self.table)
        return self.axes

    def pollutants(self) -> pd.Series | None:
        """Return each row's pollutant, if the fit has several."""
        name = self.axes and self.axes.pollutant
        return self.table[name] if name is not None and name in self.table else None

    def require_one_pollutant(self, remedy: str, among: np.ndarray | slice = slice(None)) -> None:
        if (labels := self.pollutants()) is not None and labels[among].nunique() > 1:
            raise ValueError(
                f"Column {labels.name!r} gives these rows the pollutants "
                f"{sorted(map(str, labels[among].unique()))}, each in its own units. {remedy}"
            )

    def readings(self, observed: PerRow, censored: Flags = None) -> Readings:
        """Match readings to the rows, and find which are detection limits."""
        y, table = numbers(self.aligned(observed, "observed"), allow_missing=True), self.table
        if censored is None:
            below = self.censoring.find(table, y)
        elif isinstance(censored, bool):
            below = np.full(len(y), censored)
        else:
            below = read_flags(self.column(censored, "censored"), np.isnan(y))
        placed = self.axes is not None and set(self.axes.coords) <= set(table)
        places = np.column_stack(self.placed().places(table)) if placed else None
        return Readings.of(y, below, places)

    def column(self, name: PerRow, argument: str) -> pd.Series:
        if isinstance(name, str) and name not in self.table and name in self.table.index.names:
            return self.table.index.get_level_values(name).to_series(self.table.index)
        if np.ndim(name) == 0:
            require_columns(self.table, [cast(str, name)])
            return self.table[name]
        return self.aligned(name, argument)

    def key(self, by: PerRow | pd.Grouper) -> pd.Series:
        if isinstance(by, pd.Grouper):
            return self._period(by)
        key = self.column(by, "by")
        refuse_missing(key, key.isna())
        return key.reset_index(drop=True)

    def _period(self, by: pd.Grouper) -> pd.Series:
        """Label each row with its period by the local clock, as pandas would."""
        if by.key is None or by.freq is None:
            raise ValueError("Give the Grouper a key and a freq, like key='date', freq='YS'.")
        column = self.column(by.key, "by").reset_index(drop=True)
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

    def aligned(self, values: PerRow, argument: str) -> pd.Series:
        """Match a Series to the rows by its index, and anything else by position."""
        index = self.table.index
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
