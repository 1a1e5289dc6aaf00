"""Joint predictive draws, and what is computed from them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from stgp.data.checks import describe_rows, numbers, refuse_missing, require_columns
from stgp.results import scores


class Prediction:
    """Joint draws at the rows of a table, in the data's own units. `Fit.predict` makes one."""

    def __init__(self, draws: np.ndarray, table: pd.DataFrame, name: str) -> None:
        self._draws, self._table, self._name = draws, table, name

    @property
    def draws(self) -> xr.DataArray:
        """The draws, (draw, row), with rows labelled by the table's index."""
        index = self._table.index
        draws = xr.DataArray(self._draws, dims=("draw", "row"), name=self._name)
        draws = draws.assign_coords(draw=np.arange(len(draws)))
        if isinstance(index, pd.MultiIndex):
            return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "row"))
        return draws.assign_coords(row=np.asarray(index))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each row's mean, sd, median and equal-tailed interval (lower, upper)."""
        lower, upper = scores.interval(self._draws, level)
        columns = {
            "mean": self._draws.mean(axis=0),
            "sd": scores.spread(self._draws),
            "median": np.median(self._draws, axis=0),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, self._table.index)

    def score(self, observed: Any, level: float = 0.95) -> pd.Series:
        """Score the draws against readings: a Series on the same index, or one value per row.

        Missing readings cannot be scored, and the result's name says how many were. `rmse`,
        `mae`, `bias` (prediction minus reading) and `r2` are those of the mean; `interval_score`,
        `coverage` and `width` those of the interval at `level`. `r2` is NaN for equal readings.
        """
        values = numbers(self._aligned(observed, "observed"), allow_missing=True)
        present = ~np.isnan(values)
        if not present.any():
            raise ValueError("All the observed values are missing, so there is nothing to score.")
        return scores.score(self._draws[:, present], values[present], level)

    def exceedance(self, threshold: float) -> pd.Series:
        """Return each row's probability of lying above `threshold`."""
        if np.ndim(threshold) or not np.isfinite(threshold):
            raise ValueError(f"threshold must be one finite number, not {threshold!r}.")
        share = (self._draws > threshold).mean(axis=0)
        return pd.Series(share, self._table.index, name="exceedance")

    def aggregate(self, by: Any) -> "Prediction":
        """Average the rows of each group, draw by draw, which keeps their joint uncertainty.

        `by` is a column or index name of the table, a label per row, or a list of those.
        """
        keys = [self._key(item) for item in (by if isinstance(by, list | tuple) else [by])]
        if not keys:
            raise ValueError("by is empty. Name at least one column.")
        groups = self._table.reset_index(drop=True).groupby(keys, observed=True)
        group, sizes = groups.ngroup().to_numpy(), groups.size()
        averaging = csr_array((1 / sizes.to_numpy()[group], (group, np.arange(len(group)))))
        table = sizes.index.set_names(range(len(keys))).to_frame()
        table = table.set_axis(sizes.index).set_axis(sizes.index.names, axis=1)
        # One product with all the draws would copy them first.
        return Prediction(np.array([averaging @ draw for draw in self._draws]), table, self._name)

    def __repr__(self) -> str:
        count, rows = self._draws.shape
        return f"<Prediction of {self._name}: {count:,} joint draws at {rows:,} rows>"

    def _key(self, by: Any) -> pd.Series:
        if isinstance(by, str) and by not in self._table and by in self._table.index.names:
            by = self._table.index.get_level_values(by).to_series(self._table.index)
        elif np.ndim(by) == 0:
            require_columns(self._table, [by])
            by = self._table[by]
        key = self._aligned(by, "by")
        refuse_missing(key, key.isna())
        return key.reset_index(drop=True)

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
